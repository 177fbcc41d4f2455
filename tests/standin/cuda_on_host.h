// Enough of CUDA C to run a generated kernel on the CPU.
//
// A block's threads are coroutines, each of which runs from one barrier to the next. Their order is
// reversed at each barrier and in each block, so that a missing barrier gives wrong numbers.
// Shared memory starts as NaN, and is watched for writes beyond what the launch asked for.

#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include <utility>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(threads, blocks)

// CUDA overloads these. <cmath> does too, but takes longer to compile than a kernel.
#define OVERLOAD(name)                                                                             \
    template <class... T> static float name(float x, T... y) {                                     \
        return __builtin_##name##f(x, y...);                                                       \
    }                                                                                              \
    template <class... T> static double name(double x, T... y) {                                   \
        return __builtin_##name(x, y...);                                                          \
    }
OVERLOAD(fabs)
OVERLOAD(sqrt) OVERLOAD(rint) OVERLOAD(floor) OVERLOAD(ceil) OVERLOAD(exp) OVERLOAD(expm1)
    OVERLOAD(log2) OVERLOAD(sin) OVERLOAD(cos) OVERLOAD(hypot) OVERLOAD(fma) OVERLOAD(ldexp)

        static float __int_as_float(int bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

namespace host {
enum { MOST_THREADS = 1024, STACK = 1 << 16, SHARED_BYTES = 1 << 18, WATCHED = 1 << 12 };
static char stacks[MOST_THREADS][STACK];
static jmp_buf scheduler, waiting[MOST_THREADS];
static void (*body)();
static long *parameters;
static int finished;
} // namespace host

static struct {
    unsigned x;
} threadIdx, blockIdx;

static void __syncthreads() {
    if (!_setjmp(host::waiting[threadIdx.x])) _longjmp(host::scheduler, 1);
}

namespace host {
static void thread() {
    for (;;) __syncthreads(), body(), finished++;
}

static void resume() {
    if (!_setjmp(scheduler)) _longjmp(waiting[threadIdx.x], 1);
}

static void create() {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {.ss_sp = stacks[threadIdx.x], .ss_size = STACK};
    makecontext(&context, thread, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
}

static const char *run(long blocks, long threads, char *memory, long bytes) {
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        memset(memory, 0xff, bytes + WATCHED);
        finished = 0;
        for (long turn = blockIdx.x; !finished; turn++)
            for (long t = 0; t < threads; t++)
                threadIdx.x = turn % 2 ? threads - 1 - t : t, resume();
        if (finished != threads) return "some threads wait at a barrier that others skipped";
        static char unused[WATCHED];
        if (memcmp(memory + bytes, memset(unused, 0xff, WATCHED), WATCHED))
            return "CUDA_ERROR_ILLEGAL_ADDRESS, in shared memory";
    }
    return nullptr;
}

template <class... T, size_t... i> static void call(void (*f)(T...), std::index_sequence<i...>) {
    static_assert(((sizeof(T) == 8) && ...));
    f((T)parameters[i]...);
}

template <class... T> static constexpr long arity(void (*)(T...)) {
    return sizeof...(T);
}

// Under -ftz, CUDA flushes single precision only.
static const char *flushing(bool flush, long blocks, long threads, char *memory, long bytes) {
    for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) create();
#ifdef __SSE__
    const unsigned before = _mm_getcsr();
    _mm_setcsr(before | (flush ? 0x8040 : 0));
    const char *fault = run(blocks, threads, memory, bytes);
    _mm_setcsr(before);
    return fault;
#else
    return run(blocks, threads, memory, bytes);
#endif
}
} // namespace host

#define EXPORTED __attribute__((visibility("default")))
#define ENTRY(kernel)                                                                              \
    extern "C" {                                                                                   \
    real w[(host::SHARED_BYTES + host::WATCHED) / sizeof(real)];                                   \
    EXPORTED long arity = host::arity(kernel);                                                     \
    EXPORTED const char *launch(long blocks, long threads, long bytes, long *parameters) {         \
        if (blocks < 1 || blocks >> 31 || threads < 1 || threads > THREADS)                        \
            return "CUDA_ERROR_INVALID_VALUE";                                                     \
        host::parameters = parameters;                                                             \
        host::body = [] { host::call(kernel, std::make_index_sequence<host::arity(kernel)>()); };  \
        return host::flushing(FLUSH && sizeof(real) == 4, blocks, threads, (char *)w, bytes);      \
    }                                                                                              \
    }
