"""A report on the adapters' surroundings."""

import sys

from ._native import devices, settings, threads

_LIBRARIES = ("numpy", "scipy", "torch", "jax", "cupy", "dpnp", "dask")


def configuration() -> dict[str, str]:
    """The machine's state, and the versions of Python and of the libraries that are loaded."""
    report = {"tape machine": settings.describe()}
    if settings.variant:
        report["threads"] = f"up to {threads.thread_limit()}"
    report["device kernels"] = devices.describe()
    report["python"] = sys.version.split()[0]
    loaded = (name for name in _LIBRARIES if name in sys.modules)
    return report | {name: getattr(sys.modules[name], "__version__", "unknown") for name in loaded}
