/* The machine as a Python module. _machine.pyi documents it. */

#include "buffers.h" /* first, for Python.h */

#include "batch.h"

/* A shorter call keeps the GIL: getting it back from a busy thread would take far longer. */
static const double SHORT_CALL = 2e4; /* nanoseconds */
static const double PATIENCE = 0.1;   /* the seconds between looks for a signal */

/* Without a GIL, one thread might add a tape while another starts a run. */
#ifdef Py_GIL_DISABLED
#define LOCKED(object, statement)                                                                  \
    Py_BEGIN_CRITICAL_SECTION(object);                                                             \
    statement;                                                                                     \
    Py_END_CRITICAL_SECTION()
#else
#define LOCKED(object, statement) statement
#endif

static PyObject *refusal; /* the class of exception; made once, and kept for good */

typedef struct {
    PyObject base;
    Program program;
} ProgramObject;

static PyObject *raise_fault(const char *fault) {
    PyErr_SetString(fault == out_of_memory ? PyExc_MemoryError : refusal, fault);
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
    PyObject *code, *data;
    char *instructions, *constants;
    Py_ssize_t bytes, constant_bytes, workspace;
    /* With the format "y#", a build by Python 3.13's headers would fail on earlier Pythons. */
    if (!PyArg_ParseTuple(args, "SSn", &code, &data, &workspace) ||
        PyBytes_AsStringAndSize(code, &instructions, &bytes) ||
        PyBytes_AsStringAndSize(data, &constants, &constant_bytes))
        return NULL;
    const size_t count = (size_t)constant_bytes / sizeof(double);
    const char *fault;
    LOCKED(self, fault = add_tape(program, instructions, (size_t)bytes, constants, count,
                                  (size_t)workspace));
    return fault ? raise_fault(fault) : Py_NewRef(Py_None);
}

/* The GIL is taken back only when no helper runs. Taking it ends a daemon thread if the interpreter
   is closing, and the helpers use this thread's stack. */
static Status run_without_gil(Batch *batch, PyObject *thread_limit, bool openmp) {
    Team team = {useful_threads(batch), 1, openmp};
    if (team.wanted > 1 || (openmp && batch_cost(batch) > 10 * SHORT_CALL)) {
        PyObject *answer = PyObject_CallNoArgs(thread_limit);
        const long limit = answer ? PyLong_AsLong(answer) : -1;
        Py_XDECREF(answer);
        if (PyErr_Occurred()) return PAUSED;
        team.limit = limit < 1 ? 1 : limit < INT_MAX ? (int)limit : INT_MAX;
        if (openmp && has_openmp()) team.wanted = team.limit; /* those threads are awake already */
    }
    Status status;
    do {
        PyThreadState *state = PyEval_SaveThread();
        status = run_batch(batch, team, PATIENCE);
        PyEval_RestoreThread(state);
    } while (status == PAUSED && !PyErr_CheckSignals());
    return status;
}

static PyObject *run_open(const Program *program, Buffer *buffers, PyObject *thread_limit,
                          bool openmp) {
    Batch batch = {.program = program, .buffers = buffers};
    const char *fault = check_buffers(program, buffers, &batch.members);
    if (fault) return raise_fault(fault);
    const bool brief = batch_cost(&batch) < SHORT_CALL;
    switch (brief ? run_batch(&batch, (Team){0}, 0)
                  : run_without_gil(&batch, thread_limit, openmp)) {
    case DONE: return Py_NewRef(Py_None);
    case PAUSED: return NULL; /* for good, by an exception */
    case UNRECORDED: return PyLong_FromLong(program->count);
    case STOPPED: return PyLong_FromLong(0);
    default: return PyErr_NoMemory();
    }
}

static PyObject *run(PyObject *self, PyObject *const *args, Py_ssize_t count, bool openmp) {
    Program program; /* a copy, since another thread may add a tape */
    LOCKED(self, program = ((ProgramObject *)self)->program);
    if (count != program.buffers + 1) return raise_fault("the number of buffers is wrong");
    Buffer buffers[MOST_BUFFERS];
    Py_buffer held[MOST_BUFFERS];
    const char *fault = NULL;
    int b = 0;
    while (b < program.buffers &&
           !(fault = open_buffer(&program, args[b + 1], !b, &buffers[b], &held[b])))
        b++;
    PyObject *result = fault ? raise_fault(fault) : run_open(&program, buffers, args[0], openmp);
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
    if (!refusal) {
        refusal =
            PyErr_NewException("phimat_backends._native._machine.Refusal", PyExc_ValueError, NULL);
        if (!refusal) return -1;
        watch_for_forks(forget_teams);
    }
    if (PyModule_AddObjectRef(module, "Refusal", refusal)) return -1;
#define EXPORT(name)                                                                               \
    if (PyModule_AddIntConstant(module, #name, name)) return -1;
    LIMITS(EXPORT)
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
    int minor, limit;
    unsigned long long allowed = 0;
    (void)module;
    if (!PyArg_ParseTuple(args, "ii|K", &minor, &limit, &allowed)) return NULL;
    return PyCapsule_New(xla_handler(minor, limit, (int (*)(void))(uintptr_t)allowed), NULL, NULL);
}

static PyMethodDef functions[] = {{"xla_handler", handler, METH_VARARGS, NULL}, {0}};
static PyModuleDef_Slot module_slots[] = {
    {Py_mod_exec, fill_module},
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_machine", .m_methods = functions,
                                 .m_slots = module_slots};

PyMODINIT_FUNC PyInit__machine(void) {
    return PyModuleDef_Init(&definition);
}
