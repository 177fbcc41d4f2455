/* Checking tapes and buffers, so that a replay ends and stays inside its memory. */

#include <stdlib.h>
#include <string.h>

#include "platform.h"
#include "tape.h"

/* Every offset in bytes fits 32 bits, and every count of points 64. */
enum { MOST_BYTES = 1 << 30, LONGEST_LOOP = 1 << 20, MOST_INSTRUCTIONS = 1 << 20 };

#define READS(name, reads) reads,
static const int reads[] = {CODES(READS)};

const char out_of_memory[] = "no memory for the tape";

static bool is_fold(Code code) {
    return code >= SUM && code <= LARGEST;
}

static bool is_product(Code code) {
    return code >= PRODUCT && code <= SUB_PRODUCT;
}

static bool writes(Code code) {
    return code != STORE && code != GUARD && code != STOP && code != UNLESS && code != JUMP;
}

/* The reals that hold one constant. */
static int constant_width(const Program *program) {
    return program->lanes == 1 ? 1 : program->variant->vector / program->variant->real;
}

const char *check_program(const Program *program) {
    if (!program->variant) return "this processor has no such variant";
    const int lanes = program->lanes;
    if (lanes < 1 || lanes > MOST_LANES || lanes % constant_width(program))
        return "the lanes must be one, or fill whole vectors";
    if (program->parts != 1 && program->parts != 2) return "a number has one part or two";
    if (program->buffers < 2 || program->buffers > MOST_BUFFERS) return "too many or few buffers";
    for (int b = 0; b < program->buffers; b++) {
        const Extent *extent = &program->extents[b];
        if (extent->stack < 1 || extent->rows < 1 || extent->columns < 1) return "an empty member";
    }
    return NULL;
}

static const char *check_view(const Program *program, const Instruction *given, int v,
                              const int64_t *sizes, View *view) {
    const int real = program->variant->real, space = given->at[v] < 0 ? CONSTANTS : WORKSPACE;
    const int64_t at = space == CONSTANTS ? ~given->at[v] : given->at[v];
    const bool all_lanes = given->code >= PRODUCT;
    if (space == CONSTANTS && v == 0) return "a constant is written";
    if (space == CONSTANTS && (given->code >= LOAD || (all_lanes && v == 3)))
        return "a constant stands where each lane needs a value";

    int64_t low = at, high = at;
    high += all_lanes && space == WORKSPACE ? program->lanes : constant_width(program);
    for (int d = 0; d < 3; d++) {
        const int64_t step = given->step[v][d], reach = step * (given->n[d] - 1);
        if (llabs(step) > MOST_BYTES / real) return "a step is too long";
        *(reach < 0 ? &low : &high) += reach;
        view->step[d] = (int32_t)(step * real);
    }
    if (low < 0 || high > sizes[space]) return "a view leaves its memory";
    view->space = space, view->at = (int32_t)(at * real);
    return NULL;
}

static Striding striding(const Program *program, const Instruction *given) {
    if (program->lanes > 1) return LANES;
    const int32_t (*step)[3] = given->step;
    if (is_fold(given->code)) return step[0][1] == 1 && step[1][1] == 1 ? ROW : SCATTERED;
    if (is_product(given->code))
        return given->n[2] == 1 || (step[0][2] == 1 && step[2][2] == 1) ? ROW : SCATTERED;
    if (given->code == SOLVE) return step[0][2] == 1 ? ROW : SCATTERED;
    bool row = step[0][2] == 1 && given->n[2] >= program->variant->vector / program->variant->real;
    for (int v = 1; v <= reads[given->code]; v++) row &= step[v][2] == 0 || step[v][2] == 1;
    return row ? ROW : SCATTERED;
}

static const char *check_transfer(const Program *program, const Op *op) {
    const int buffer = op->link / 2;
    if (op->link < 0 || buffer >= program->buffers || op->link % 2 >= program->parts ||
        (buffer == 0) != (op->code == STORE))
        return "no such buffer";
    const Extent *extent = &program->extents[buffer];
    const bool fits = op->index >= 0 && op->index <= extent->stack - op->n[0] &&
                      op->n[1] == extent->rows && op->n[2] == extent->columns;
    return fits ? NULL : "a transfer does not fit its buffer";
}

/* The places of the loops that have been entered and not yet closed. */
typedef struct {
    int depth, entered[MOST_NESTED];
} Nesting;

/* Only AGAIN goes back, and never over the ENTER that sets its counter. So every loop ends. */
static const char *check_control(const Program *program, Op *op, int place, int length,
                                 Nesting *loops) {
    if (op->code == ENTER) {
        if (loops->depth == MOST_NESTED) return "loops are nested too deeply";
        loops->entered[op->index = loops->depth++] = place;
    }
    switch (op->code) {
    case LOAD:
    case STORE: return check_transfer(program, op);
    case GUARD:
    case STOP: return NULL;
    case AGAIN:
        if (loops->depth && op->link == loops->entered[op->index = --loops->depth] + 1) return NULL;
        return "a loop may not end";
    default: return place < op->link && op->link <= length ? NULL : "a jump does not go forward";
    }
}

static const char *check_instruction(const Program *program, const Instruction *given,
                                     const int64_t *sizes, Op *op) {
    if (given->code < 0 || given->code >= CODE_COUNT) return "an unknown code";
    *op = (Op){.code = given->code, .link = given->link, .index = given->index};
    op->lanes = program->lanes;
    for (int d = 0; d < 3; d++)
        if ((op->n[d] = given->n[d]) < 1 || op->n[d] > LONGEST_LOOP) return "a loop's length";
    for (int v = !writes(op->code); v <= reads[op->code]; v++) {
        const char *fault = check_view(program, given, v, sizes, &op->view[v]);
        if (fault) return fault;
    }
    if (op->code >= LOAD) return NULL;
    if (is_product(op->code) && op->code != PRODUCT &&
        memcmp(given->step[0], given->step[3], sizeof given->step[0]))
        return "a product is added to a view with other steps";
    if (op->code == SOLVE && (op->n[0] != 1 || op->n[2] <= op->n[1]))
        return "a solve is not of one matrix with a right side";
    if (op->code >= PRODUCT && op->index != 0 && op->index != 1) return "no such number of parts";
    op->kernel = program->variant->kernels[op->code][striding(program, given)];
    return op->kernel ? NULL : "a matrix's rows are not contiguous";
}

static bool is_complex(const Op *op) {
    return op->code >= PRODUCT && op->code < LOAD && op->index;
}

static void do_nothing(const Op *op, char *const *spaces) {
    (void)op, (void)spaces;
}

static const char unpaired[] = "a complex instruction has no imaginary part like it";

/* The imaginary part has been checked as a real instruction, so its views are safe to use. */
static const char *check_pair(const Op *real, Op *imaginary) {
    if (real->code != imaginary->code || imaginary->index ||
        memcmp(real->n, imaginary->n, sizeof real->n))
        return unpaired;
    for (int v = 0; v < VIEWS; v++) {
        const View *a = &real->view[v], *b = &imaginary->view[v];
        if (a->space != b->space || memcmp(a->step, b->step, sizeof a->step)) return unpaired;
    }
    imaginary->kernel = do_nothing;
    return NULL;
}

/* Rough figures, which decide only how many threads start. */
static double nanoseconds(const Program *program, const Op *op) {
    const double width = (double)program->variant->vector / program->variant->real;
    const double points = (double)op->n[0] * op->n[1] * op->n[2];
    const double weight = (op->code == SOLVE ? 2.0 * op->n[1] : 1) * (is_complex(op) ? 3 : 1);
    if (op->kernel && op->code >= PRODUCT) return 8 + 0.2 * weight * points * op->lanes / width;
    if (!op->kernel) return 4 + 0.4 * points * program->lanes;
    return 4 + 0.5 * (program->lanes == 1 ? points / width : points);
}

static char *convert_constants(const Program *program, const char *constants, size_t count) {
    const size_t width = (size_t)constant_width(program), real = (size_t)program->variant->real;
    char *pool = allocate_lines(count * width * real);
    for (size_t k = 0; pool && k < count * width; k++) {
        double value;
        memcpy(&value, constants + k / width * sizeof value, sizeof value);
        if (real == sizeof(float))
            ((float *)pool)[k] = (float)value;
        else
            ((double *)pool)[k] = value;
    }
    return pool;
}

const char *add_tape(Program *program, const char *instructions, size_t bytes,
                     const char *constants, size_t count, size_t workspace) {
    const size_t length = bytes / sizeof(Instruction), real = (size_t)program->variant->real;
    if (program->count == MOST_TAPES) return "too many tapes";
    if (bytes % sizeof(Instruction)) return "an instruction is cut short";
    if (length > MOST_INSTRUCTIONS || workspace > MOST_BYTES / real ||
        count > MOST_BYTES / (size_t)program->variant->vector)
        return "the tape is too large";

    Tape *tape = malloc(sizeof(Tape) + length * sizeof(Op));
    if (!tape) return out_of_memory;
    *tape = (Tape){.workspace = workspace * real, .length = (int)length};
    tape->constants = convert_constants(program, constants, count);
    const char *fault = tape->constants ? NULL : out_of_memory;
    const int64_t sizes[SPACES] = {(int64_t)workspace, (int64_t)count * constant_width(program)};
    Nesting loops = {0};
    for (int place = 0; !fault && place < tape->length; place++) {
        Instruction given;
        Op *op = &tape->ops[place];
        memcpy(&given, instructions + (size_t)place * sizeof given, sizeof given);
        if ((fault = check_instruction(program, &given, sizes, op))) break;
        if (!op->kernel) fault = check_control(program, op, place, tape->length, &loops);
        if (place && is_complex(op - 1)) fault = check_pair(op - 1, op);
        if (place + 1 == tape->length && is_complex(op)) fault = unpaired;
        if (op->code == ENTER) tape->loops = true;
        tape->cost += nanoseconds(program, op);
    }
    if (fault)
        free_lines(tape->constants), free(tape);
    else
        program->tapes[program->count++] = tape;
    return fault;
}

void free_tapes(Program *program) {
    while (program->count) {
        Tape *tape = program->tapes[--program->count];
        free_lines(tape->constants), free(tape);
    }
}

/* Joins each batch axis to the one before it where every buffer allows, to save divisions. */
static void join_axes(Buffer *buffers, int count) {
    for (int d = buffers[0].axes - 3; d > 1; d--) {
        bool joins = true;
        for (const Buffer *x = buffers; x < buffers + count; x++)
            joins &= x->shape[d - 1] == 1 || x->strides[d - 1] == x->shape[d] * x->strides[d];
        for (Buffer *x = buffers; joins && x < buffers + count; x++) {
            const size_t later = (size_t)(x->axes-- - d) * sizeof(ptrdiff_t);
            x->shape[d] *= x->shape[d - 1];
            memmove(x->shape + d - 1, x->shape + d, later);
            memmove(x->strides + d - 1, x->strides + d, later);
        }
    }
}

const char *check_buffers(const Program *program, Buffer *buffers, ptrdiff_t *members) {
    const int axes = buffers[0].axes;
    for (int b = 0; b < program->buffers; b++) {
        const Extent *extent = &program->extents[b];
        const ptrdiff_t *shape = buffers[b].shape;
        if (axes < 3 || buffers[b].axes != axes || shape[0] != extent->stack ||
            shape[axes - 2] != extent->rows || shape[axes - 1] != extent->columns)
            return "a buffer's shape is not the program's";
        *members = 1;
        for (int d = 1; d < axes - 2; d++) {
            if (shape[d] < 0 || shape[d] != buffers[0].shape[d]) return "the batches differ";
            if (__builtin_mul_overflow(*members, shape[d], members)) return "too large a batch";
        }
    }
    join_axes(buffers, program->buffers);
    return NULL;
}
