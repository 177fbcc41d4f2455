/* Running a task on several threads.

   Threads of our own last for one call, so a fork finds nothing half done. But a library that uses
   OpenMP leaves that runtime's threads spinning between its operations, and ours would have to
   share the cores with them. For its arrays, the task goes to those threads instead. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fenv.h>
#include <pthread.h>
#include <signal.h>

#include "tape.h"

typedef struct {
    void (*task)(void *, bool);
    void *context;
    pthread_t caller;
    fenv_t rounding;
} Call;

/* GCC's entry point, which the runtimes of LLVM and Intel have too. */
typedef void Parallel(void (*function)(void *), void *argument, unsigned threads, unsigned flags);

static bool forked; /* OpenMP then waits for ever, on threads that the child does not have */

static void note_fork(void) {
    forked = true;
}

void watch_for_forks(void) {
    pthread_atfork(NULL, NULL, note_fork);
}

/* All round as the caller does, or the bits would depend on who took a block. */
static void take_part(void *argument) {
    const Call *call = argument;
    fenv_t own;
    fegetenv(&own), fesetenv(&call->rounding);
    call->task(call->context, pthread_equal(pthread_self(), call->caller));
    fesetenv(&own);
}

static void *help(void *call) {
    take_part(call);
    return NULL;
}

void run_on_team(Team team, void (*task)(void *, bool), void *context) {
    if (team.count <= 1) return task(context, true);
    Call call = {.task = task, .context = context, .caller = pthread_self()};
    fegetenv(&call.rounding);
    Parallel *parallel = team.openmp && !forked ? dlsym(RTLD_DEFAULT, "GOMP_parallel") : NULL;
    if (parallel) return parallel(take_part, &call, (unsigned)team.count, 0);

    /* As many as can be had, and deaf to signals, which are for the user's own threads. */
    pthread_t helpers[MOST_THREADS];
    sigset_t all, before;
    int started = 0;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (started < team.count - 1 && started < MOST_THREADS &&
           !pthread_create(&helpers[started], NULL, help, &call))
        started++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    task(context, true);
    while (started) pthread_join(helpers[--started], NULL);
}
