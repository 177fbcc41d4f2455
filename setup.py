"""Builds the tape machine where a compiler can. All else is in pyproject.toml."""

import os
import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup

SOURCE = "backends/phimat_backends/_native/c"
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded builds have none
# Python's own -O3 and -g take twice as long to build, for no gain.
OPTIMISATION = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O2", "-g0"]

machine = Extension(
    "phimat_backends._native._machine",
    sources=sorted(glob(f"{SOURCE}/**/*.c", recursive=True)),
    depends=sorted(glob(f"{SOURCE}/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
    # These follow the user's CFLAGS, and so undo a fast-math there.
    # Packing pointers into vectors, as the SLP pass does, slows the start of every instruction.
    extra_compile_args=[
        *OPTIMISATION,
        *("-std=gnu11", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast"),
        *("-ftree-vectorize", "-fno-tree-slp-vectorize", "-fvisibility=hidden", "-pthread"),
    ],
    extra_link_args=["-fno-fast-math", "-pthread"],
    libraries=["m", "dl"] if sys.platform == "linux" else ["m"],
    py_limited_api=STABLE_ABI,
    optional=True,
)

setup(
    include_package_data=False,  # the C sources are for the sdist alone
    ext_modules=[machine],
    options={"bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {}},
)
