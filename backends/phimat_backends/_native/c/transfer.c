/* Copying between the user's buffers, which need not be aligned, and the workspace. */

#include <string.h>

#include "tape.h"

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int32_t Places __attribute__((vector_size(16)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Places){__VA_ARGS__})
#endif

enum { BUNDLE = 4 }; /* members that are copied together */

/* Some entries of a member, at even steps. */
typedef struct {
    ptrdiff_t length, inside, outside;
} Run;

INLINE void move(bool loads, char *inside, char *outside, ptrdiff_t bytes) {
    memcpy(loads ? inside : outside, loads ? outside : inside, (size_t)bytes);
}

INLINE void transpose_singles(char *const *to, char *const *from) {
    const Singles a = *(Singles *)from[0], b = *(Singles *)from[1];
    const Singles c = *(Singles *)from[2], d = *(Singles *)from[3];
    const Singles ab = SHUFFLE(a, b, 0, 4, 1, 5), ba = SHUFFLE(a, b, 2, 6, 3, 7);
    const Singles cd = SHUFFLE(c, d, 0, 4, 1, 5), dc = SHUFFLE(c, d, 2, 6, 3, 7);
    *(Singles *)to[0] = SHUFFLE(ab, cd, 0, 1, 4, 5),
              *(Singles *)to[1] = SHUFFLE(ab, cd, 2, 3, 6, 7);
    *(Singles *)to[2] = SHUFFLE(ba, dc, 0, 1, 4, 5),
              *(Singles *)to[3] = SHUFFLE(ba, dc, 2, 3, 6, 7);
}

INLINE void copy_bundle(bool loads, ptrdiff_t real, Run run, char *inside, char *const *members,
                        ptrdiff_t offset) {
    char *a = members[0] + offset, *b = members[1] + offset;
    char *c = members[2] + offset, *d = members[3] + offset;
    ptrdiff_t j = 0;
    if (real == sizeof(float) && run.outside == real) {
        for (const ptrdiff_t step = run.inside; j + 4 <= run.length; j += 4, inside += 4 * step) {
            char *const in[] = {inside, inside + step, inside + 2 * step, inside + 3 * step};
            char *const out[] = {a + j * real, b + j * real, c + j * real, d + j * real};
            transpose_singles(loads ? in : out, loads ? out : in);
        }
    }
    for (; j < run.length; j++, inside += run.inside) {
        move(loads, inside, a + j * run.outside, real);
        move(loads, inside + real, b + j * run.outside, real);
        move(loads, inside + 2 * real, c + j * run.outside, real);
        move(loads, inside + 3 * real, d + j * run.outside, real);
    }
}

INLINE void copy_one(bool loads, ptrdiff_t real, Run run, char *inside, char *outside) {
    if (run.inside == real && run.outside == real)
        return move(loads, inside, outside, run.length * real);
    for (ptrdiff_t j = 0; j < run.length; j++)
        move(loads, inside + j * run.inside, outside + j * run.outside, real);
}

INLINE void transfer(bool loads, ptrdiff_t real, const Group *group, const Op *op, char *view) {
    const Buffer *buffer = &group->buffers[op->link / 2];
    const int32_t *step = op->view[!loads].step;
    const ptrdiff_t *strides = buffer->strides + buffer->axes - 2, stack = buffer->strides[0];
    const int count = group->count, lanes = loads ? op->lanes : count;
    const bool one_axis = buffer->axes <= 4; /* the usual case, with no division */
    if (one_axis && group->consecutive && op->n[1] == 1 && op->n[2] == 1) {
        /* Members of one entry are themselves a run. */
        const Run run = {count, real, buffer->strides[1]};
        char *outside = buffer->data + group->members[0] * run.outside + op->link % 2 * real;
        for (ptrdiff_t s = 0; s < op->n[0]; s++) {
            char *inside = view + s * step[0];
            copy_one(loads, real, run, inside, outside + (op->index + s) * stack);
            for (int l = count; l < lanes; l++)
                memcpy(inside + l * real, inside + (count - 1) * real, (size_t)real);
        }
        return;
    }

    char *members[MOST_LANES];
    if (one_axis) {
        const ptrdiff_t stride = buffer->strides[1];
        for (int l = 0; l < count; l++) members[l] = buffer->data + group->members[l] * stride;
    } else {
        for (int l = 0; l < count; l++) members[l] = member_address(buffer, group->members[l]);
    }
    for (int l = count; l < lanes; l++) members[l] = members[l - 1];

    /* Runs go along the rows, or down the columns of a buffer that is transposed. */
    const int along = strides[0] != real || strides[1] == real || op->n[1] == 1, other = !along;
    Run run = {op->n[1 + along], step[1 + along], strides[along]};
    Run across = {op->n[1 + other], step[1 + other], strides[other]};
    if (across.inside == run.length * run.inside && across.outside == run.length * run.outside)
        run.length *= across.length, across.length = 1;
    for (ptrdiff_t s = 0; s < op->n[0]; s++) {
        for (ptrdiff_t i = 0; i < across.length; i++) {
            char *inside = view + s * step[0] + i * across.inside;
            const ptrdiff_t offset =
                (op->index + s) * stack + i * across.outside + op->link % 2 * real;
            int l = 0;
            for (; l + BUNDLE <= lanes; l += BUNDLE)
                copy_bundle(loads, real, run, inside + l * real, members + l, offset);
            for (; l < lanes; l++)
                copy_one(loads, real, run, inside + l * real, members[l] + offset);
        }
    }
}

void load(const Group *group, const Op *op, char *view) {
    if (group->real == sizeof(float)) return transfer(true, sizeof(float), group, op, view);
    transfer(true, sizeof(double), group, op, view);
}

void store(const Group *group, const Op *op, char *view) {
    if (group->real == sizeof(float)) return transfer(false, sizeof(float), group, op, view);
    transfer(false, sizeof(double), group, op, view);
}
