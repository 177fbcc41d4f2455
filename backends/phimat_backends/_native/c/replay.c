/* One pass through a tape: its control flow. */

#include "tape.h"

enum { MOST_TURNS = 1 << 16 }; /* of a loop, whatever the data asks for */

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

INLINE Status play(ptrdiff_t real, const Group *group, const Tape *tape, char *workspace) {
    char *const spaces[SPACES] = {workspace, tape->constants};
    int counters[MOST_NESTED] = {0};
    for (const Op *next = tape->ops, *end = next + tape->length; next < end;) {
        const Op *op = next++;
        if (__builtin_expect(op->kernel != NULL, true)) {
            op->kernel(op, spaces);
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
              const ptrdiff_t *members, int count, char *workspace) {
    ptrdiff_t gaps = 0;
    for (int l = 1; l < count; l++) gaps |= members[l] - members[l - 1] - 1;
    const Group group = {program->variant->real, buffers, members, count, !gaps};
    return program->variant->real == sizeof(float) ? play(sizeof(float), &group, tape, workspace)
                                                   : play(sizeof(double), &group, tape, workspace);
}
