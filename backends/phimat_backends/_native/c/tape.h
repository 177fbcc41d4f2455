/* The tape machine: strided array operations, replayed for each member of a batch.

   An instruction is a nest of three loops over up to four views. A view lies in the workspace or
   among the tape's constants. There are two layouts. With one lane, the workspace holds one
   member, and vectors run along its rows. With more, each element holds that many members side by
   side, and each point of a nest is a vector of them. */
#ifndef TAPE_H
#define TAPE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* clang-format off */

/* Each code, with the number of views that it reads. The view before those is written. */
#define MAPS(X) \
    X(COPY, 1) X(NEGATE, 1) X(ABS, 1) X(SQRT, 1) X(ROUND, 1) X(FLOOR, 1) X(CEIL, 1) X(EXP2, 1) \
    X(EXP, 1) X(EXPM1, 1) X(LOG2, 1) X(SIN, 1) X(COS, 1) \
    X(ADD, 2) X(SUB, 2) X(MUL, 2) X(DIV, 2) X(HYPOT, 2) X(MAX, 2) X(MIN, 2) \
    X(LT, 2) X(LE, 2) X(EQ, 2) X(NE, 2) \
    X(WHERE, 3) X(MUL_ADD, 3) X(MUL_SUB, 3)
/* Over the innermost loop: Σx, Σ|x|, Σx², and the largest x. */
#define FOLDS(X) X(SUM, 1) X(SUM_ABS, 1) X(SUM_SQUARES, 1) X(LARGEST, 1)
/* The following are complex if their `index` is 1. The next instruction then does nothing but place
   the imaginary parts, and must be the same in all else. A product sums over the middle loop. */
#define PRODUCTS(X) X(PRODUCT, 2) X(ADD_PRODUCT, 3) X(SUB_PRODUCT, 3)
#define SOLVES(X) X(SOLVE, 0) /* in [X Y], with X square, replace Y by X⁻¹Y; X is lost */
#define CONTROLS(X) \
    X(LOAD, 0)   /* from part link % 2 of buffer link / 2, starting at `index` of its stack */ \
    X(STORE, 1)  /* likewise, to the result */ \
    X(GUARD, 1)  /* leave for the next tape if any lane is true */ \
    X(STOP, 0)   /* the rest of the first tape is not recorded yet */ \
    X(UNLESS, 1) /* go forward to `link` if no lane is true */ \
    X(JUMP, 0)   /* go forward to `link` */ \
    X(ENTER, 1)  /* set a counter to the largest lane; go forward to `link` if that is 0 */ \
    X(AGAIN, 0)  /* lower it; unless it is then 0, go back to `link`, just after ENTER */
#define CODES(X) MAPS(X) FOLDS(X) PRODUCTS(X) SOLVES(X) CONTROLS(X)

#define ENUMERATE(name, reads) name,
typedef enum { CODES(ENUMERATE) CODE_COUNT } Code;

/* clang-format on */

#define INLINE static inline __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#pragma clang diagnostic ignored "-Wpass-failed" /* a loop left rolled is no fault */
#define UNROLLED(i, count) PRAGMA(clang loop unroll(full)) for (int i = 0; i < (count); i++)
#else
#define UNROLLED(i, count) PRAGMA(GCC unroll 16) for (int i = 0; i < (count); i++)
#endif

/* The vectors that every processor has, at any address. */
typedef float Singles __attribute__((vector_size(16), aligned(1), may_alias));
typedef double Doubles __attribute__((vector_size(16), aligned(1), may_alias));

enum { VIEWS = 4, MOST_LANES = 256, MOST_BUFFERS = 8, MOST_TAPES = 4, MOST_AXES = 64 };
enum { MOST_NESTED = 4 }; /* loops, each with its counter */
enum { WORKSPACE, CONSTANTS, SPACES };
enum { FORMAT = 2 }; /* raised with any change to the codes or to an instruction's meaning */

/* The numbers that the module shows to Python. */
#define LIMITS(X) X(VIEWS) X(MOST_LANES) X(MOST_BUFFERS) X(MOST_AXES) X(FORMAT)

/* An instruction as it is given, counted in reals. A constant at k is written as −1 − k. */
typedef struct {
    int32_t code, link, index, at[VIEWS], n[3], step[VIEWS][3];
} Instruction;

typedef struct {
    int32_t space, at, step[3]; /* in bytes */
} View;

typedef struct Op Op;
typedef void Kernel(const Op *op, char *const *spaces);

/* An instruction that has been checked. */
struct Op {
    Kernel *kernel; /* null for control */
    int32_t code, link, index, lanes, n[3];
    View view[VIEWS];
};

/* What a point of a nest is: a vector of lanes, a real in a row that vectors can span, or any. */
typedef enum { LANES, ROW, SCATTERED, STRIDINGS } Striding;

/* The kernels for one precision and one instruction set. */
typedef struct {
    int real, vector; /* the bytes in each */
    Kernel *kernels[CODE_COUNT][STRIDINGS];
} Variant;

typedef struct {
    char *constants;
    size_t workspace; /* in bytes */
    double cost;      /* roughly the nanoseconds of one replay */
    bool loops;
    int length;
    Op ops[];
} Tape;

typedef struct {
    int32_t stack, rows, columns;
} Extent;

/* Tapes for one operation, each tried if a guard of the one before it fails. */
typedef struct {
    const Variant *variant;
    int lanes, parts; /* 2 parts if complex */
    int buffers;      /* the result, then the operands */
    Extent extents[MOST_BUFFERS];
    int count;
    Tape *tapes[MOST_TAPES];
} Program;

/* An array of shape (stack, *batch, rows, columns), with strides in bytes. */
typedef struct {
    char *data;
    int axes;
    ptrdiff_t shape[MOST_AXES], strides[MOST_AXES];
} Buffer;

INLINE char *member_address(const Buffer *buffer, ptrdiff_t member) {
    char *address = buffer->data;
    for (int d = buffer->axes - 3; d > 1; d--) {
        address += member % buffer->shape[d] * buffer->strides[d];
        member /= buffer->shape[d];
    }
    return address + member * buffer->strides[1];
}

typedef enum { DONE, PAUSED, UNRECORDED, STOPPED, NO_MEMORY } Status; /* ever graver */

/* variants.c */
extern const char *const variant_names[];
const Variant *find_variant(const char *name, int real);

/* check.c. Each returns what is wrong, or null. */
extern const char out_of_memory[];
const char *check_program(const Program *program);
const char *add_tape(Program *program, const char *instructions, size_t bytes,
                     const char *constants, size_t count, size_t workspace);
const char *check_buffers(const Program *program, Buffer *buffers, ptrdiff_t *members);
void free_tapes(Program *program);

/* The members that share a pass through a tape. Any further lanes repeat the last. */
typedef struct {
    int real;
    const Buffer *buffers;
    const ptrdiff_t *members;
    int count;
    bool consecutive;
} Group;

/* transfer.c */
void load(const Group *group, const Op *op, char *view);
void store(const Group *group, const Op *op, char *view);

#endif
