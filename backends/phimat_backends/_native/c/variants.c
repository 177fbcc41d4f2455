/* Which variants this processor can run.

   With EMULATE_AVX512, that variant is compiled to baseline instructions, so that its code can be
   tested anywhere. */

#include <string.h>

#include "platform.h"
#include "tape.h"

extern const Variant baseline_single, baseline_double;
extern const Variant avx2_single, avx2_double, avx512_single, avx512_double;

const char *const variant_names[] = {"avx512", "avx2", "baseline", NULL};

const Variant *find_variant(const char *name, int real) {
    if (real != sizeof(float) && real != sizeof(double)) return NULL;
    const bool single = real == sizeof(float);
#ifdef __x86_64__
    const bool avx2 = widest_instructions() >= AVX2;
#ifdef EMULATE_AVX512
    const bool avx512 = true;
#else
    const bool avx512 = widest_instructions() >= AVX512;
#endif
    if (avx512 && !strcmp(name, "avx512")) return single ? &avx512_single : &avx512_double;
    if (avx2 && !strcmp(name, "avx2")) return single ? &avx2_single : &avx2_double;
#endif
    return strcmp(name, "baseline") ? NULL : single ? &baseline_single : &baseline_double;
}
