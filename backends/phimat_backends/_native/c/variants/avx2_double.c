#ifdef __x86_64__
#define VARIANT avx2_double
#define SINGLE 0
#define BYTES 32
#define TARGET "avx2,fma"
#include "../kernels.h"
#endif
