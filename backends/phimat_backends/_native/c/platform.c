/* The one file that depends on the platform: POSIX or Windows, x86-64 or another processor. */

#define _GNU_SOURCE
#include "platform.h"

#include <stdatomic.h>
#include <stdlib.h>

typedef struct {
    Task *task;
    void *context;
} Call;

#ifdef _WIN32

#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <process.h>
#include <windows.h>

void *allocate_lines(size_t bytes) {
    return _aligned_malloc(bytes + 1, CACHE_LINE);
}

void free_lines(void *memory) {
    _aligned_free(memory);
}

double seconds(void) {
    LARGE_INTEGER ticks, rate;
    QueryPerformanceCounter(&ticks), QueryPerformanceFrequency(&rate);
    return (double)ticks.QuadPart / (double)rate.QuadPart;
}

static unsigned __stdcall help(void *argument) {
    const Call *call = argument;
    call->task(call->context, false);
    return 0;
}

bool has_openmp(void) {
    return false; /* the runtimes of Windows share no entry point */
}

void run_with_helpers(int helpers, bool openmp, Task *task, void *context) {
    Call call = {task, context};
    HANDLE threads[MOST_THREADS];
    int started = 0;
    (void)openmp;
    while (started < helpers && started < MOST_THREADS &&
           (threads[started] = (HANDLE)_beginthreadex(NULL, 0, help, &call, 0, NULL)))
        started++;
    task(context, true);
    while (started--)
        WaitForSingleObject(threads[started], INFINITE), CloseHandle(threads[started]);
}

void watch_for_forks(void (*in_child)(void)) {
    (void)in_child;
}

#else

#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <time.h>

void *allocate_lines(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, CACHE_LINE, bytes + 1) ? NULL : memory;
}

void free_lines(void *memory) {
    free(memory);
}

double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static bool forked; /* OpenMP then waits for ever, on threads that the child does not have */

static void note_fork(void) {
    forked = true;
}

void watch_for_forks(void (*in_child)(void)) {
    pthread_atfork(NULL, NULL, note_fork);
    pthread_atfork(NULL, NULL, in_child);
}

/* GCC's entry point, which the runtimes of LLVM and Intel have too. */
typedef void Parallel(void (*function)(void *), void *argument, unsigned threads, unsigned flags);

static Parallel *openmp_entry(void) {
    return forked ? NULL : dlsym(RTLD_DEFAULT, "GOMP_parallel");
}

bool has_openmp(void) {
    return openmp_entry();
}

typedef struct {
    Call call;
    pthread_t caller;
    atomic_int places; /* for helpers */
} Region;

static void enter_region(void *argument) {
    Region *region = argument;
    const bool is_caller = pthread_equal(pthread_self(), region->caller);
    if (is_caller || atomic_fetch_sub(&region->places, 1) > 0)
        region->call.task(region->call.context, is_caller);
}

static void *help(void *argument) {
    const Call *call = argument;
    call->task(call->context, false);
    return NULL;
}

void run_with_helpers(int helpers, bool openmp, Task *task, void *context) {
    Call call = {task, context};
    Parallel *parallel = openmp ? openmp_entry() : NULL;
    /* The whole of OpenMP's team enters, as it would end the threads that a smaller one left out.
     */
    if (parallel) return parallel(enter_region, &(Region){call, pthread_self(), helpers}, 0, 0);

    /* Deaf to signals, which are for the user's own threads. */
    pthread_t threads[MOST_THREADS];
    sigset_t all, before;
    int started = 0;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (started < helpers && started < MOST_THREADS &&
           !pthread_create(&threads[started], NULL, help, &call))
        started++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    task(context, true);
    while (started--) pthread_join(threads[started], NULL);
}

#endif

/* On Windows, GCC does not align the stack for wide vectors. */
#if defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))

#include <cpuid.h>

static bool has_all(unsigned bits, unsigned wanted) {
    return (bits & wanted) == wanted;
}

/* Asked directly, since not every compiler's runtime has `__builtin_cpu_supports`. */
static Instructions ask_processor(void) {
    enum { SAVES_YMM = 0x6, SAVES_ZMM = 0xe6 }; /* the registers that the system preserves */
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return BASELINE;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!has_all(saved, SAVES_YMM) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return BASELINE;
    const bool avx512 = has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
    return avx512 && has_all(saved, SAVES_ZMM) ? AVX512 : AVX2;
}

Instructions widest_instructions(void) {
    static atomic_int known = -1; /* asking is slow in a virtual machine */
    if (known < 0) known = (int)ask_processor();
    return (Instructions)known;
}

#else

Instructions widest_instructions(void) {
    return BASELINE;
}

#endif
