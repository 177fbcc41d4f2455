#ifdef __x86_64__
#define VARIANT avx512_double
#define SINGLE 0
#define BYTES 64
#ifndef EMULATE_AVX512
#define TARGET "avx512f,avx512dq,avx512vl,avx2,fma"
#endif
#include "../kernels.h"
#endif
