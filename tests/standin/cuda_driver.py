"""A stand-in for libcuda, NVIDIA's driver, beneath the real cuda-bindings and the real NVRTC.

It has two devices, and insists on the right context, stream and limit of shared memory. For the
machine code that NVRTC made, it runs that code's source on the host.
"""

import ctypes
import threading
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p
from functools import cache, partial
from types import SimpleNamespace

from cuda_on_host import HostKernel, shared_library

SHARED_BYTES = 99 << 10
INVALID_VALUE, INVALID_IMAGE, INVALID_CONTEXT, INVALID_HANDLE, LAUNCH_FAILED = 1, 200, 201, 400, 719

# The bindings ask the library for each function by name, and it passes the question to Python.
_LIBRARY = """
extern "C" {
void *(*find)(const char *);
int cuGetProcAddress_v2(const char *name, void **f, int, unsigned long, int *status) {
    if (status) *status = 0;
    return *f = find(name), 0;
}
}
"""


class _Thread(threading.local):
    def __init__(self):
        self.contexts = []


sources = {}  # by the machine code: whoever calls NVRTC must enter its text and options here
streams = {}  # the device of each stream, by its address
state = SimpleNamespace(stream=None, launches=[], captured=None, fails=False)
thread, _modules, _functions = _Thread(), [], {}


def _function(*types):
    def register(f):
        _functions[f.__name__.encode()] = ctypes.CFUNCTYPE(c_int, *types)(lambda *x: f(*x) or 0)

    return register


@_function(POINTER(c_int), c_int)
def cuDeviceGet(device, index):
    device[0] = index
    return index not in (0, 1) and INVALID_VALUE


@_function(POINTER(c_void_p), c_int)
def cuDevicePrimaryCtxRetain(context, device):
    context[0] = device + 1


@_function(c_void_p)
def cuCtxPushCurrent(context):
    thread.contexts.append(context)


@_function(POINTER(c_void_p))
def cuCtxPopCurrent(context):
    context[0] = thread.contexts.pop()


@_function(POINTER(c_void_p), c_void_p)
def cuModuleLoadData(module, image):
    if not thread.contexts:
        return INVALID_CONTEXT
    for code, source in sources.items():
        if all(ctypes.string_at(image + i, 1)[0] == byte for i, byte in enumerate(code)):
            context = thread.contexts[-1]
            _modules.append(SimpleNamespace(source=source, context=context, limit=48 << 10))
            module[0] = len(_modules)
            return None
    return INVALID_IMAGE


@_function(POINTER(c_void_p), c_void_p, c_char_p)
def cuModuleGetFunction(function, module, name):
    text, options = _modules[module - 1].source
    _modules[module - 1].kernel, function[0] = _compiled(text, name.decode(), options), module


@_function(c_void_p, c_int, c_int)
def cuFuncSetAttribute(function, attribute, value):
    _modules[function - 1].limit = value
    return (attribute != 8 or value > SHARED_BYTES) and INVALID_VALUE


@_function(c_void_p, *[c_uint] * 7, c_void_p, POINTER(POINTER(ctypes.c_int64)), c_void_p)
def cuLaunchKernel(function, blocks, y, z, threads, j, k, shared, stream, parameters, extra):
    module = _modules[function - 1]
    if thread.contexts[-1:] != [module.context] or streams[stream or 0] + 1 != module.context:
        return INVALID_HANDLE
    if (y, z, j, k, extra) != (1, 1, 1, 1, None) or shared > module.limit:
        return INVALID_VALUE
    if state.fails:
        return LAUNCH_FAILED
    state.launches.append(stream)
    values = [parameters[i][0] for i in range(module.kernel.arity)]  # which a graph keeps
    launch = partial(module.kernel.launch, blocks, threads, shared, values)
    return launch() if state.captured is None else state.captured.append(launch)


_compiled = cache(HostKernel)


@ctypes.CFUNCTYPE(c_void_p, c_char_p)
def _find(name):
    return ctypes.cast(_functions.get(name), c_void_p).value


@cache
def install():
    """Load the library under the driver's name, before the bindings look for it."""
    library = shared_library(_LIBRARY, "-Wl,-soname,libcuda.so.1")
    c_void_p.in_dll(library, "find").value = ctypes.cast(_find, c_void_p).value
    return library
