/* One pass through a tape: its control flow, and the way into and out of the workspace. */

#include <string.h>

#include "tape.h"

enum { MOST_TURNS = 1 << 16 }; /* of a loop, whatever the data asks for */

typedef struct {
    const Buffer *buffers;
    const ptrdiff_t *members;
    int count; /* of members; further lanes repeat the last */
} Group;

/* A user's buffer need not be aligned. */
INLINE void move(bool loads, char *inside, char *outside, size_t bytes) {
    memcpy(loads ? inside : outside, loads ? outside : inside, bytes);
}

INLINE void transfer(bool loads, ptrdiff_t real, const Group *group, const Op *op, char *inside) {
    const Buffer *buffer = &group->buffers[op->link / 2];
    const int32_t *step = op->view[!loads].step;
    const ptrdiff_t stack = buffer->strides[0], row = buffer->strides[buffer->axes - 2];
    const ptrdiff_t column = buffer->strides[buffer->axes - 1], inner = step[2];
    const ptrdiff_t lanes = loads ? op->lanes : group->count, columns = op->n[2];
    char *outside[MOST_LANES];
    for (ptrdiff_t l = 0; l < lanes; l++)
        outside[l] = l < group->count ? member_address(buffer, group->members[l]) : outside[l - 1];

    for (ptrdiff_t s = 0; s < op->n[0]; s++) {
        const ptrdiff_t first = (op->index + s) * stack + op->link % 2 * real;
        if (op->lanes == 1 && column == real && inner == real && row == columns * real &&
            step[1] == row) {
            move(loads, inside + s * step[0], outside[0] + first, (size_t)(row * op->n[1]));
            continue;
        }
        for (ptrdiff_t i = 0; i < op->n[1]; i++) {
            char *line = inside + s * step[0] + i * step[1];
            const ptrdiff_t offset = first + i * row;
            ptrdiff_t l = 0;
            for (; l + 4 <= lanes; l += 4) { /* four at once share the loop's overhead */
                char *a = outside[l], *b = outside[l + 1], *c = outside[l + 2], *d = outside[l + 3];
                for (ptrdiff_t j = 0; j < columns; j++) {
                    char *z = line + j * inner + l * real;
                    move(loads, z, a + offset + j * column, (size_t)real);
                    move(loads, z + real, b + offset + j * column, (size_t)real);
                    move(loads, z + 2 * real, c + offset + j * column, (size_t)real);
                    move(loads, z + 3 * real, d + offset + j * column, (size_t)real);
                }
            }
            for (; l < lanes; l++)
                for (ptrdiff_t j = 0; j < columns; j++)
                    move(loads, line + j * inner + l * real, outside[l] + offset + j * column,
                         (size_t)real);
        }
    }
}

INLINE double lane(ptrdiff_t real, const char *x, int l) {
    return real == sizeof(float) ? ((const float *)x)[l] : ((const double *)x)[l];
}

INLINE bool any(ptrdiff_t real, const char *x, int lanes) {
    for (int l = 0; l < lanes; l++)
        if (lane(real, x, l) != 0) return true;
    return false;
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

INLINE bool play(ptrdiff_t real, const Group *group, const Tape *tape, char *workspace) {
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
        case LOAD: transfer(true, real, group, op, z); break;
        case STORE: transfer(false, real, group, op, x); break;
        case GUARD:
            if (any(real, x, op->lanes)) return false;
            break;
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
    return true;
}

bool replay(const Program *program, const Tape *tape, const Buffer *buffers,
            const ptrdiff_t *members, int count, char *workspace) {
    const Group group = {buffers, members, count};
    return program->variant->real == sizeof(float) ? play(sizeof(float), &group, tape, workspace)
                                                   : play(sizeof(double), &group, tape, workspace);
}
