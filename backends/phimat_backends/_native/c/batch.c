/* A batch, cut into blocks that threads take in turn.

   The blocks depend on the batch alone, so the bits do not depend on the threads. Nothing is
   locked, so a fork leaves nothing locked. */

#include <limits.h>
#include <stdatomic.h>
#include <string.h>

#include "batch.h"

enum { LONGEST_BLOCK = 1024 };
static const double THREAD_START = 5e4; /* nanoseconds */

typedef struct {
    const Program *program;
    const Buffer *buffers;
    ptrdiff_t members, block;
    size_t workspace;
    const Team *helpers; /* for the products of a lone member, or null */
    double pause;        /* when to, or 0 */
    atomic_ptrdiff_t next;
    atomic_int status;
} Job;

/* Workspaces are kept, since a fresh one costs more in page faults than a small call takes. Each
   begins with a cache line that holds its size. */

static _Atomic(size_t *) kept[MOST_THREADS];

static size_t *borrow(size_t bytes) {
    size_t *space = NULL;
    for (int i = 0; !space && i < MOST_THREADS; i++)
        if (atomic_load(&kept[i])) space = atomic_exchange(&kept[i], NULL);
    if (space && *space >= bytes) return space;
    free_lines(space);
    space = allocate_lines(CACHE_LINE + bytes);
    if (space) *space = bytes;
    return space;
}

static void give_back(size_t *space) {
    for (int i = 0; i < MOST_THREADS; i++) {
        size_t *empty = NULL;
        if (atomic_compare_exchange_strong(&kept[i], &empty, space)) return;
    }
    free_lines(space);
}

/* Lanes wait for the one that loops longest. Members of like size tend to loop alike, so a block
   is sorted by the sum of squares of its first operand, in steps of a factor √2. */

enum { SIZES = 64, SIZE_OF_ONE = 16 };

/* Over whole vectors alone, which is near enough. */
static float squares(const char *x, ptrdiff_t bytes, int real) {
    if (real == sizeof(float)) {
        Singles sum = {0};
        for (; bytes >= 16; bytes -= 16, x += 16) sum += *(Singles *)x * *(Singles *)x;
        return sum[0] + sum[1] + (sum[2] + sum[3]);
    }
    Doubles sum = {0};
    for (; bytes >= 16; bytes -= 16, x += 16) sum += *(Doubles *)x * *(Doubles *)x;
    return (float)(sum[0] + sum[1]);
}

/* The bytes in a member that has no gaps, by rows or by columns; otherwise 0. */
static ptrdiff_t dense_bytes(const Buffer *buffer, ptrdiff_t size) {
    const ptrdiff_t *n = buffer->shape + buffer->axes - 2,
                    *step = buffer->strides + buffer->axes - 2;
    const bool by_rows = step[1] == size && step[0] == n[1] * size;
    return by_rows || (step[0] == size && step[1] == n[0] * size) ? n[0] * n[1] * size : 0;
}

static int size_class(float total) {
    uint32_t bits;
    memcpy(&bits, &total, sizeof bits);
    const int size = (int)(bits >> 22) - 2 * 127 + SIZE_OF_ONE;
    return size < 0 ? 0 : size < SIZES ? size : SIZES - 1;
}

static void arrange(const Job *job, ptrdiff_t first, int count, ptrdiff_t *order) {
    const Program *program = job->program;
    const Buffer *operand = &job->buffers[1];
    const int real = program->variant->real;
    if (program->lanes == 1 || count <= program->lanes || !program->tapes[0]->loops) {
        for (int k = 0; k < count; k++) order[k] = first + k;
        return;
    }
    const ptrdiff_t bytes = dense_bytes(operand, real * program->parts);
    unsigned char sizes[LONGEST_BLOCK];
    int places[SIZES + 1] = {0};
    for (int k = 0; k < count; k++) {
        const char *x = member_address(operand, first + k);
        sizes[k] = (unsigned char)size_class(squares(x, bytes, real));
        places[sizes[k] + 1]++;
    }
    for (int size = 0; size < SIZES; size++) places[size + 1] += places[size];
    for (int k = 0; k < count; k++) order[places[sizes[k]]++] = first + k;
}

static Status run_block(const Job *job, ptrdiff_t first, char *workspace) {
    const Program *program = job->program;
    const int count = (int)(job->members - first < job->block ? job->members - first : job->block);
    ptrdiff_t order[LONGEST_BLOCK];
    arrange(job, first, count, order);
    for (int k = 0; k < count; k += program->lanes) {
        const int filled = count - k < program->lanes ? count - k : program->lanes;
        Status status = UNRECORDED;
        for (int t = 0; status == UNRECORDED && t < program->count; t++)
            status = replay(program, program->tapes[t], job->buffers, order + k, filled, workspace,
                            job->helpers);
        if (status != DONE) return status;
    }
    return DONE;
}

static void work(void *context, bool is_caller) {
    Job *job = context;
    size_t *space = borrow(job->workspace);
    Status status = space ? DONE : NO_MEMORY;
    while (status == DONE && atomic_load(&job->status) == DONE) {
        const ptrdiff_t first = atomic_fetch_add(&job->next, job->block);
        if (first >= job->members) break;
        status = run_block(job, first, (char *)space + CACHE_LINE);
        if (status == DONE && is_caller && job->pause && seconds() > job->pause) status = PAUSED;
    }
    if (space) give_back(space);
    /* The graver status wins. */
    for (int known = DONE; known < (int)status;)
        if (atomic_compare_exchange_weak(&job->status, &known, (int)status)) break;
}

double batch_cost(const Batch *batch) {
    const Program *program = batch->program;
    const ptrdiff_t groups = (batch->members + program->lanes - 1) / program->lanes;
    return program->count ? program->tapes[0]->cost * (double)groups : 0;
}

/* One more is worth starting while it saves more than that takes. */
int useful_threads(const Batch *batch) {
    const double cost = batch->members > 1 ? batch_cost(batch) : 0;
    int threads = 1;
    while (threads < MOST_THREADS && cost / threads / (threads + 1) > THREAD_START) threads++;
    return threads;
}

/* Long enough to sort, and to make taking one cheap; short enough to share out evenly. */
static ptrdiff_t block_length(const Program *program, ptrdiff_t members) {
    const ptrdiff_t lanes = program->lanes, most = LONGEST_BLOCK / lanes;
    ptrdiff_t groups = (ptrdiff_t)(THREAD_START / 4 / (program->tapes[0]->cost + 1)) + 1;
    if (lanes > 1) {
        const ptrdiff_t share = members / lanes / 12, sorted = share < 4 ? 4 : share;
        if (groups < sorted) groups = sorted < 32 ? sorted : 32;
    }
    return lanes * (groups < most ? groups : most);
}

Status run_batch(Batch *batch, Team team, double patience) {
    const Program *program = batch->program;
    if (!program->count) return UNRECORDED;
    Job job = {.program = program, .buffers = batch->buffers, .members = batch->members};
    job.block = job.members > 1 ? block_length(program, job.members) : 1;
    job.pause = patience ? seconds() + patience : 0;
    atomic_init(&job.next, batch->done);
    for (int t = 0; t < program->count; t++)
        if (job.workspace < program->tapes[t]->workspace)
            job.workspace = program->tapes[t]->workspace;
    const ptrdiff_t blocks = (job.members - batch->done + job.block - 1) / job.block;
    /* Only threads that are awake already can help with one product. The caller counts twice. */
    const Team helpers = {team.wanted, team.limit + (team.limit < INT_MAX), true};
    if (job.members == 1 && team.openmp && team.wanted > 1) job.helpers = &helpers;
    if (team.wanted > blocks) team.wanted = (int)blocks;
    run_on_team(team, work, &job);
    batch->done = atomic_load(&job.next); /* every block that is taken is finished */
    const Status status = (Status)atomic_load(&job.status);
    return status == PAUSED && batch->done >= job.members ? DONE : status;
}
