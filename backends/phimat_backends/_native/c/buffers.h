/* Reading Python's arrays: anything with the buffer protocol, or a DLPack capsule. */
#ifndef BUFFERS_H
#define BUFFERS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "tape.h"

/* Describes an array, or returns what is wrong with it. If nothing, `held` must be released. */
const char *open_buffer(const Program *program, PyObject *array, bool written, Buffer *buffer,
                        Py_buffer *held);

#endif
