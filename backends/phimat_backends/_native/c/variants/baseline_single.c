#define VARIANT baseline_single
#define SINGLE 1
#define BYTES 16
#include "../kernels.h"
