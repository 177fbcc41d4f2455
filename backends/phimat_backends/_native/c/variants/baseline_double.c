#define VARIANT baseline_double
#define SINGLE 0
#define BYTES 16
#include "../kernels.h"
