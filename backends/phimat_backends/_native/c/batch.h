/* Running a program on a whole batch, with threads. */
#ifndef BATCH_H
#define BATCH_H

#include "platform.h"
#include "tape.h"

/* The threads that a call could use, and the most that it allows in all calls together. */
typedef struct {
    int wanted, limit;
    bool openmp; /* whether they are to be those of the process's OpenMP runtime */
} Team;

/* team.c */
void forget_teams(void);
void run_on_team(Team team, Task *task, void *context);

/* replay.c: DONE, STOPPED, or UNRECORDED where a guard fails. Large products are shared with
   `helpers`, unless that is null. */
Status replay(const Program *program, const Tape *tape, const Buffer *buffers,
              const ptrdiff_t *members, int count, char *workspace, const Team *helpers);

typedef struct {
    const Program *program;
    const Buffer *buffers;
    ptrdiff_t members, done;
} Batch;

/* batch.c. A run goes on from `done`, and with patience (in seconds; 0 for no end) it may pause. */
double batch_cost(const Batch *batch);
int useful_threads(const Batch *batch);
Status run_batch(Batch *batch, Team team, double patience);

/* xla.c. `allowed`, unless null, is asked in each large call for a further limit. */
void *xla_handler(int minor, int limit, int (*allowed)(void));

#endif
