#include "buffers.h"

#include <string.h>

/* DLPack's DLTensor, with which a "dltensor" capsule begins. */
typedef struct {
    char *data;
    int32_t device_type, device_id, axes;
    uint8_t kind, bits;
    uint16_t lanes;
    int64_t *shape, *strides;
    uint64_t offset;
} DLTensor;

enum { DL_CPU = 1, DL_CUDA_HOST = 3, DL_REAL = 2, DL_COMPLEX = 5 };

static const char other_dtype[] = "a buffer's dtype is not the program's";
static const char many_axes[] = "a buffer has too many axes";

static const char *from_dlpack(const Program *program, const DLTensor *tensor, Buffer *buffer) {
    const int size = program->variant->real * program->parts;
    if (tensor->device_type != DL_CPU && tensor->device_type != DL_CUDA_HOST)
        return "a buffer is not in the host's memory";
    if (tensor->kind != (program->parts == 1 ? DL_REAL : DL_COMPLEX) || tensor->bits != 8 * size ||
        tensor->lanes != 1)
        return other_dtype;
    if ((buffer->axes = tensor->axes) > MOST_AXES) return many_axes;
    if (!tensor->data) return "a buffer has no memory";
    buffer->data = tensor->data + tensor->offset;
    ptrdiff_t dense = 1;
    for (int d = buffer->axes - 1; d >= 0; dense *= buffer->shape[d--]) {
        buffer->shape[d] = (ptrdiff_t)tensor->shape[d];
        buffer->strides[d] = size * (tensor->strides ? (ptrdiff_t)tensor->strides[d] : dense);
    }
    return NULL;
}

static const char *from_protocol(const Program *program, const Py_buffer *held, Buffer *buffer) {
    const char *format = held->format ? held->format : "B";
    const char *wanted = program->variant->real == sizeof(float) ? "Zf" : "Zd";
    /* The processor's byte order has several names, and arrays from files use them all. */
    format += *format == '@' || *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>');
    if (strcmp(format, wanted + (program->parts == 1))) return other_dtype;
    if ((buffer->axes = held->ndim) > MOST_AXES) return many_axes;
    buffer->data = held->buf;
    ptrdiff_t dense = held->itemsize;
    for (int d = buffer->axes - 1; d >= 0; dense *= buffer->shape[d--])
        buffer->shape[d] = held->shape[d],
        buffer->strides[d] = held->strides ? held->strides[d] : dense;
    return NULL;
}

const char *open_buffer(const Program *program, PyObject *array, bool written, Buffer *buffer,
                        Py_buffer *held) {
    held->obj = NULL;
    if (PyCapsule_IsValid(array, "dltensor"))
        return from_dlpack(program, PyCapsule_GetPointer(array, "dltensor"), buffer);
    if (PyObject_GetBuffer(array, held, written ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) {
        PyErr_Clear();
        return written ? "the result is read-only, or no buffer" : "an operand is no buffer";
    }
    const char *fault = from_protocol(program, held, buffer);
    if (fault) PyBuffer_Release(held);
    return fault;
}
