#ifdef __x86_64__
#define VARIANT avx2_single
#define SINGLE 1
#define BYTES 32
#define TARGET "avx2,fma"
#include "../kernels.h"
#endif
