/* One pass through a tape: its control flow. */

#include <stdatomic.h>

#include "batch.h"

enum { MOST_TURNS = 1 << 16 };                         /* of a loop, whatever the data asks for */
enum { FEWEST_SHARED = 1 << 19, NARROWEST_BAND = 20 }; /* real terms of a product, and its rows */

INLINE double lane(ptrdiff_t real, const char *x, int l) {
    return real == sizeof(float) ? ((const float *)x)[l] : ((const double *)x)[l];
}

INLINE bool any(ptrdiff_t real, const char *x, int lanes) {
    int count = 0;
    for (int l = 0; l < lanes; l++)
        count += real == sizeof(float) ? ((const float *)x)[l] != 0 : ((const double *)x)[l] != 0;
    return count;
}

INLINE int turns(ptrdiff_t real, const char *x, int lanes) {
    double most = 0;
    for (int l = 0; l < lanes; l++) most = lane(real, x, l) > most ? lane(real, x, l) : most;
    return most < MOST_TURNS ? (int)most : MOST_TURNS;
}

INLINE void fill(ptrdiff_t real, char *z, int lanes, int value) {
    for (int l = 0; l < lanes; l++) {
        if (real == sizeof(float))
            ((float *)z)[l] = (float)value;
        else
            ((double *)z)[l] = value;
    }
}

/* A product, in bands of rows that threads take in turn. Its bits do not depend on the bands. */
typedef struct {
    const Op *op;
    char *const *spaces;
    int32_t rows;
    atomic_int next;
} Bands;

static void multiply_bands(void *context, bool is_caller) {
    Bands *bands = context;
    const Op *op = bands->op;
    (void)is_caller;
    for (int32_t first; (first = atomic_fetch_add(&bands->next, bands->rows)) < op->n[0];) {
        Op band[2];
        for (int part = 0; part <= op->index; part++) {
            band[part] = op[part];
            band[part].n[0] = op->n[0] - first < bands->rows ? op->n[0] - first : bands->rows;
            for (int v = 0; v < VIEWS; v++)
                band[part].view[v].at += first * op[part].view[v].step[0];
        }
        op->kernel(band, bands->spaces);
    }
}

static void share(const Op *op, char *const *spaces, Team team) {
    const bool is_product = op->code == PRODUCT || op->code == ADD_PRODUCT;
    const double terms = (double)op->n[0] * op->n[1] * op->n[2] * (op->index ? 4 : 1);
    if (!is_product || terms < FEWEST_SHARED || op->n[0] < 2 * NARROWEST_BAND)
        return op->kernel(op, spaces);
    const int32_t rows = ((op->n[0] - 1) / team.wanted / 4 + 1) * 4;
    Bands bands = {
        .op = op, .spaces = spaces, .rows = rows > NARROWEST_BAND ? rows : NARROWEST_BAND};
    atomic_init(&bands.next, 0);
    run_on_team(team, multiply_bands, &bands);
}

INLINE Status play(ptrdiff_t real, const Group *group, const Tape *tape, char *workspace,
                   const Team *helpers) {
    char *const spaces[SPACES] = {workspace, tape->constants};
    int counters[MOST_NESTED] = {0};
    for (const Op *next = tape->ops, *end = next + tape->length; next < end;) {
        const Op *op = next++;
        if (__builtin_expect(op->kernel != NULL, true)) {
            if (__builtin_expect(!helpers, true))
                op->kernel(op, spaces);
            else
                share(op, spaces, *helpers), next += op->code >= PRODUCT && op->index;
            continue;
        }
        char *z = workspace + op->view[0].at, *x = workspace + op->view[1].at;
        bool jumps = false;
        switch (op->code) {
        case LOAD: load(group, op, z); break;
        case STORE: store(group, op, x); break;
        case GUARD:
            if (any(real, x, op->lanes)) return UNRECORDED;
            break;
        case STOP: return STOPPED;
        case UNLESS: jumps = !any(real, x, op->lanes); break;
        case JUMP: jumps = true; break;
        case ENTER:
            fill(real, z, op->lanes, counters[op->index] = turns(real, x, op->lanes));
            jumps = counters[op->index] == 0;
            break;
        default:
            jumps = counters[op->index] > 1;
            if (jumps) fill(real, z, op->lanes, --counters[op->index]);
        }
        if (jumps) next = tape->ops + op->link;
    }
    return DONE;
}

Status replay(const Program *program, const Tape *tape, const Buffer *buffers,
              const ptrdiff_t *members, int count, char *workspace, const Team *helpers) {
    ptrdiff_t gaps = 0;
    for (int l = 1; l < count; l++) gaps |= members[l] - members[l - 1] - 1;
    const Group group = {program->variant->real, buffers, members, count, !gaps};
    return program->variant->real == sizeof(float)
               ? play(sizeof(float), &group, tape, workspace, helpers)
               : play(sizeof(double), &group, tape, workspace, helpers);
}
