/* The machine as a Python module. _machine.pyi documents it. */

#include "buffers.h"

/* A shorter call keeps the GIL: getting it back from a busy thread would take far longer. */
static const double SHORT_CALL = 2e4; /* nanoseconds */

typedef struct {
    PyObject base;
    Program program;
} ProgramObject;

static PyObject *raise_fault(const char *fault) {
    PyErr_SetString(fault == out_of_memory ? PyExc_MemoryError : PyExc_ValueError, fault);
    return NULL;
}

static PyObject *new_program(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Program program = {0};
    const char *name;
    int real;
    PyObject *extents;
    (void)keywords;
    if (!PyArg_ParseTuple(args, "siiiO!", &name, &real, &program.parts, &program.lanes,
                          &PyTuple_Type, &extents))
        return NULL;
    if (PyTuple_Size(extents) > MOST_BUFFERS) return raise_fault("too many buffers");
    for (; program.buffers < PyTuple_Size(extents); program.buffers++) {
        Extent *extent = &program.extents[program.buffers];
        if (!PyArg_Parse(PyTuple_GetItem(extents, program.buffers), "(iii)", &extent->stack,
                         &extent->rows, &extent->columns))
            return NULL;
    }
    program.variant = find_variant(name, real);
    const char *fault = check_program(&program);
    if (fault) return raise_fault(fault);
    ProgramObject *self = (ProgramObject *)PyType_GenericAlloc(type, 0);
    if (self) self->program = program;
    return (PyObject *)self;
}

static void delete_program(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    free_tapes(&((ProgramObject *)self)->program);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *add(PyObject *self, PyObject *args) {
    Program *program = &((ProgramObject *)self)->program;
    const char *instructions, *constants;
    Py_ssize_t bytes, constant_bytes, workspace;
    if (!PyArg_ParseTuple(args, "y#y#n", &instructions, &bytes, &constants, &constant_bytes,
                          &workspace))
        return NULL;
    const char *fault = add_tape(program, instructions, (size_t)bytes, constants,
                                 (size_t)constant_bytes / sizeof(double), (size_t)workspace);
    return fault ? raise_fault(fault) : Py_NewRef(Py_None);
}

static bool signalled(void *context) {
    PyThreadState **state = context;
    PyEval_RestoreThread(*state);
    const bool raised = PyErr_CheckSignals() < 0;
    *state = PyEval_SaveThread();
    return raised;
}

static PyObject *run_open(const Program *program, Buffer *buffers, PyObject *thread_limit,
                          bool openmp) {
    ptrdiff_t members;
    const char *fault = check_buffers(program, buffers, &members);
    if (fault) return raise_fault(fault);

    Status status;
    const Program fixed = *program; /* another thread may add a tape */
    const double cost = batch_cost(program, members);
    if (cost < SHORT_CALL) {
        status = run_batch(&fixed, buffers, members, (Team){1, false}, NULL);
    } else {
        int threads = members > 1 ? useful_threads(cost) : 1;
        if (threads > 1) {
            PyObject *answer = PyObject_CallNoArgs(thread_limit);
            const long limit = answer ? PyLong_AsLong(answer) : -1;
            Py_XDECREF(answer);
            if (PyErr_Occurred()) return NULL;
            /* OpenMP would end the threads that a smaller team leaves out. */
            if (threads > limit || openmp) threads = limit < 1 ? 1 : (int)limit;
        }
        PyThreadState *state = PyEval_SaveThread();
        const Watch watch = {signalled, &state};
        status = run_batch(&fixed, buffers, members, (Team){threads, openmp}, &watch);
        PyEval_RestoreThread(state);
    }
    if (status == STOPPED) return PyLong_FromLong(0);
    if (status == UNRECORDED) return PyLong_FromLong(fixed.count);
    return status == DONE ? Py_NewRef(Py_None) : PyErr_Occurred() ? NULL : PyErr_NoMemory();
}

static PyObject *run(PyObject *self, PyObject *const *args, Py_ssize_t count, bool openmp) {
    const Program *program = &((ProgramObject *)self)->program;
    if (count != program->buffers + 1) return raise_fault("the number of buffers is wrong");
    Buffer buffers[MOST_BUFFERS];
    Py_buffer held[MOST_BUFFERS];
    int b = 0;
    while (b < program->buffers && open_buffer(program, args[b + 1], !b, &buffers[b], &held[b]))
        b++;
    PyObject *result = b == program->buffers ? run_open(program, buffers, args[0], openmp) : NULL;
    while (b) PyBuffer_Release(&held[--b]);
    return result;
}

static PyObject *run_alone(PyObject *self, PyObject *const *args, Py_ssize_t count) {
    return run(self, args, count, false);
}

static PyObject *run_in_openmp(PyObject *self, PyObject *const *args, Py_ssize_t count) {
    return run(self, args, count, true);
}

static PyMethodDef methods[] = {
    {"add", add, METH_VARARGS, NULL},
    {"run", (PyCFunction)(void (*)(void))run_alone, METH_FASTCALL, NULL},
    {"run_in_openmp", (PyCFunction)(void (*)(void))run_in_openmp, METH_FASTCALL, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, new_program},
    {Py_tp_dealloc, delete_program},
    {Py_tp_methods, methods},
    {0},
};

static PyType_Spec specification = {
    "phimat_backends._native._machine.Program", sizeof(ProgramObject), 0, Py_TPFLAGS_DEFAULT, slots,
};

/* These two take over the reference to `value`. */

static bool add_object(PyObject *module, const char *name, PyObject *value) {
    const bool added = value && !PyModule_AddObjectRef(module, name, value);
    Py_XDECREF(value);
    return added;
}

static PyObject *with_number(PyObject *dictionary, const char *name, long value) {
    PyObject *number = dictionary ? PyLong_FromLong(value) : NULL;
    if (!number || PyDict_SetItemString(dictionary, name, number)) Py_CLEAR(dictionary);
    Py_XDECREF(number);
    return dictionary;
}

static int fill_module(PyObject *module) {
    watch_for_forks();
    PyObject *codes = PyDict_New();
#define NUMBER(name, reads) codes = with_number(codes, #name, name);
    CODES(NUMBER)
    if (!add_object(module, "CODES", codes)) return -1;
    PyObject *variants = PyDict_New();
    for (const char *const *name = variant_names; *name; name++) {
        const Variant *variant = find_variant(*name, sizeof(double));
        if (variant) variants = with_number(variants, *name, variant->vector);
    }
    const bool filled = add_object(module, "VARIANTS", variants) &&
                        add_object(module, "Program", PyType_FromSpec(&specification));
    return filled ? 0 : -1;
}

static PyObject *handler(PyObject *module, PyObject *args) {
    int minor, threads;
    (void)module;
    if (!PyArg_ParseTuple(args, "ii", &minor, &threads)) return NULL;
    return PyCapsule_New(xla_handler(minor, threads), NULL, NULL);
}

static PyMethodDef functions[] = {{"xla_handler", handler, METH_VARARGS, NULL}, {0}};
static PyModuleDef_Slot module_slots[] = {{Py_mod_exec, fill_module}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_machine", .m_methods = functions,
                                 .m_slots = module_slots};

PyMODINIT_FUNC PyInit__machine(void) {
    return PyModuleDef_Init(&definition);
}
