/* The machine as a handler for XLA's foreign function interface.

   A call carries its whole program, as its only attribute. So a compiled function holds no
   address, and can be cached on disk. */

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "batch.h"

/* The leading fields of the interface's structures, of major version 0. They are declared here
   because XLA's header is not there when phimat is built. */

#define BEGINNING                                                                                  \
    size_t size;                                                                                   \
    void *extension

typedef struct {
    BEGINNING;
    int major, minor;
} Version;

typedef struct {
    size_t size;
    Version version;
    uint32_t traits;
} Metadata;

typedef struct {
    size_t size;
    int type;
    void *next;
    Metadata *metadata;
} Extension;

typedef struct {
    BEGINNING;
    const char *message;
    int code;
} Failure;

typedef struct {
    BEGINNING;
    Version version;
    const void *internal;
    void *(*create_error)(Failure *failure);
} Api;

typedef struct {
    BEGINNING;
    int dtype;
    char *data;
    int64_t axes, *shape;
} Tensor;

typedef struct {
    BEGINNING;
    int64_t count;
    int *types;
    Tensor **tensors;
} Tensors;

typedef struct {
    const char *data;
    size_t size;
} Span;

typedef struct {
    BEGINNING;
    int64_t count;
    int *types;
    Span **names, **values;
} Attributes;

typedef struct {
    BEGINNING;
    const Api *api;
    void *context;
    int stage;
    Tensors operands, results;
    Attributes attributes;
} Frame;

enum { ASKS_METADATA = 1, IS_BUFFER = 1, IS_STRING = 4, INVALID_ARGUMENT = 3, EXHAUSTED = 8 };
static const int dtypes[2][2] = {{11, 12}, {15, 18}}; /* real and complex; single and double */

/* A program as text: this, then for each tape its Sizes, instructions and constants. */
typedef struct {
    char digest[16], variant[16];
    int32_t real, parts, lanes, buffers, tapes;
    Extent extents[MOST_BUFFERS];
} Header;

typedef struct {
    uint32_t instructions, constants, workspace; /* in bytes, bytes and reals */
} Sizes;

typedef struct {
    char digest[16];
    Program program;
} Entry;

/* The first programs are kept for good. Once the table is full, each call reads its own. */
enum { SLOTS = 512, PROBES = 16 };
static _Atomic(Entry *) table[SLOTS];
static atomic_int minor_version, thread_limit;
static int (*_Atomic threads_allowed)(void);

static const char malformed[] = "phimat: the call does not fit its program";

static bool take(Span *text, size_t size, const char **piece) {
    if (text->size < size) return false;
    *piece = text->data, text->data += size, text->size -= size;
    return true;
}

static const char *read_program(Span text, Program *program) {
    Header header;
    Sizes sizes;
    const char *piece, *constants;
    if (!take(&text, sizeof header, &piece)) return malformed;
    memcpy(&header, piece, sizeof header);
    header.variant[sizeof header.variant - 1] = 0;
    program->variant = find_variant(header.variant, header.real);
    program->lanes = header.lanes, program->parts = header.parts, program->buffers = header.buffers;
    memcpy(program->extents, header.extents, sizeof header.extents);
    const char *fault = check_program(program);
    while (!fault && program->count < header.tapes) {
        if (!take(&text, sizeof sizes, &piece)) return malformed;
        memcpy(&sizes, piece, sizeof sizes);
        if (!take(&text, sizes.instructions, &piece) || !take(&text, sizes.constants, &constants))
            return malformed;
        fault = add_tape(program, piece, sizes.instructions, constants,
                         sizes.constants / sizeof(double), sizes.workspace);
    }
    return fault;
}

static bool describe(const Program *program, const Tensors *given, int i, Buffer *buffer) {
    const Tensor *tensor = given->tensors[i];
    const int real = program->variant->real;
    if (given->types[i] != IS_BUFFER || tensor->axes > MOST_AXES ||
        tensor->dtype != dtypes[program->parts - 1][real == sizeof(double)])
        return false;
    buffer->data = tensor->data, buffer->axes = (int)tensor->axes;
    ptrdiff_t stride = real * program->parts;
    for (int d = buffer->axes - 1; d >= 0; stride *= buffer->shape[d--])
        buffer->shape[d] = (ptrdiff_t)tensor->shape[d], buffer->strides[d] = stride;
    return true;
}

static Team team_for(const Batch *batch) {
    Team team = {useful_threads(batch), thread_limit, false};
    int (*allowed)(void) = threads_allowed;
    const int now = allowed && team.wanted > 1 ? allowed() : team.limit;
    if (team.limit > now) team.limit = now;
    return team;
}

static const char *run(const Program *program, const Frame *frame) {
    Buffer buffers[MOST_BUFFERS];
    if (frame->results.count != 1 || frame->operands.count != program->buffers - 1)
        return malformed;
    for (int b = 0; b < program->buffers; b++)
        if (!describe(program, b ? &frame->operands : &frame->results, b ? b - 1 : 0, &buffers[b]))
            return malformed;
    Batch batch = {.program = program, .buffers = buffers};
    const char *fault = check_buffers(program, buffers, &batch.members);
    if (fault) return fault;
    const Status status = run_batch(&batch, team_for(&batch), 0);
    return status == DONE ? NULL : status == NO_MEMORY ? out_of_memory : malformed;
}

static const char *execute(const Frame *frame) {
    if (frame->attributes.count != 1 || frame->attributes.types[0] != IS_STRING) return malformed;
    const Span text = *frame->attributes.values[0];
    if (text.size < sizeof(Header)) return malformed;
    uint32_t slot;
    memcpy(&slot, text.data, sizeof slot);
    Entry *entry = NULL;
    for (int probe = 0; probe < PROBES && (entry = atomic_load(&table[++slot % SLOTS])); probe++)
        if (!memcmp(entry->digest, text.data, sizeof entry->digest))
            return run(&entry->program, frame);

    if (!(entry = calloc(1, sizeof(Entry)))) return out_of_memory;
    memcpy(entry->digest, text.data, sizeof entry->digest);
    const char *fault = read_program(text, &entry->program);
    if (!fault) fault = run(&entry->program, frame);
    Entry *empty = NULL;
    if (fault || !atomic_compare_exchange_strong(&table[slot % SLOTS], &empty, entry))
        free_tapes(&entry->program), free(entry);
    return fault;
}

static void *handle(Frame *frame) {
    const Extension *extension = frame->extension;
    if (extension && extension->type == ASKS_METADATA) {
        extension->metadata->version = (Version){sizeof(Version), NULL, 0, minor_version};
        extension->metadata->traits = 0;
        return NULL;
    }
    const char *fault = execute(frame);
    const int code = fault == out_of_memory ? EXHAUSTED : INVALID_ARGUMENT;
    return fault ? frame->api->create_error(&(Failure){sizeof(Failure), NULL, fault, code}) : NULL;
}

void *xla_handler(int minor, int limit, int (*allowed)(void)) {
    atomic_store(&minor_version, minor);
    atomic_store(&thread_limit, limit);
    atomic_store(&threads_allowed, allowed);
    return (void *)handle;
}
