/* Running a task on several threads.

   Threads of our own last for one call, so a fork finds nothing half done. But a library that uses
   OpenMP leaves that runtime's threads spinning between its operations, and ours would have to
   share the cores with them. For its arrays, the task goes to those threads instead.

   Calls that run at once, as in a pool of the user's, share the limit between them. */

#include <fenv.h>
#include <stdatomic.h>

#include "batch.h"

typedef struct {
    Task *task;
    void *context;
    fenv_t rounding;
} Call;

static atomic_int working; /* threads, in all calls */

void forget_teams(void) {
    atomic_store(&working, 0);
}

/* The size of the team: the caller, and as many helpers as the limit has room for. */
static int recruit(Team team) {
    int others = atomic_load(&working), size;
    do {
        size = team.wanted < team.limit - others ? team.wanted : team.limit - others;
        if (size < 1) size = 1;
    } while (!atomic_compare_exchange_weak(&working, &others, others + size));
    return size;
}

/* All round as the caller does, or the bits would depend on who took a block. */
static void take_part(void *argument, bool is_caller) {
    const Call *call = argument;
    fenv_t own;
    fegetenv(&own), fesetenv(&call->rounding);
    call->task(call->context, is_caller);
    fesetenv(&own);
}

void run_on_team(Team team, Task *task, void *context) {
    if (!team.wanted) return task(context, true); /* too brief to count */
    const int size = recruit(team);
    if (size == 1) {
        task(context, true);
    } else {
        Call call = {.task = task, .context = context};
        fegetenv(&call.rounding);
        run_with_helpers(size - 1, team.openmp, take_part, &call);
    }
    atomic_fetch_sub(&working, size);
}
