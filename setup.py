"""Builds the tape machine where a compiler can. All else is in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCE = "backends/phimat_backends/_native/c"
PLATFORM = sysconfig.get_platform()  # in a cross-build, _PYTHON_HOST_PLATFORM
WINDOWS = {"win-amd64": "x86_64-windows-gnu", "win-arm64": "aarch64-windows-gnu"}
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded builds have none
# Python's own -O3 and -g take twice as long to build, for no gain.
OPTIMISATION = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O2", "-g0"]
THREADS = [] if PLATFORM in WINDOWS else ["-pthread"]

machine = Extension(
    "phimat_backends._native._machine",
    sources=sorted(glob(f"{SOURCE}/**/*.c", recursive=True)),
    depends=sorted(glob(f"{SOURCE}/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000") if STABLE_ABI else ("Py_GIL_DISABLED", "1")],
    # These follow the user's CFLAGS, and so undo a fast-math there.
    # Packing pointers into vectors, as the SLP pass does, slows the start of every instruction.
    extra_compile_args=[
        *OPTIMISATION,
        *("-std=gnu11", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast"),
        *("-ftree-vectorize", "-fno-tree-slp-vectorize", "-fvisibility=hidden", *THREADS),
    ],
    extra_link_args=["-fno-fast-math", *THREADS],
    libraries=["m", "dl"] if PLATFORM.startswith("linux") else ["m"],
    py_limited_api=STABLE_ABI,
    optional=True,
)


class Build(build_ext):
    """The variants take some seconds each, and setuptools would compile them one by one."""

    def build_extension(self, ext: Extension) -> None:
        compile_files = self.compiler.compile

        def compile_at_once(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 6)) as pool:
                return list(pool.map(lambda file: compile_files([file], **options)[0], sources))

        self.compiler.compile = compile_at_once
        super().build_extension(ext)


class BuildForWindows(build_ext):
    """MSVC has no vector types, so this takes the Clang in ziglang, which pip fetches."""

    def get_ext_filename(self, fullname: str) -> str:
        suffix = ".pyd" if STABLE_ABI else sysconfig.get_config_var("EXT_SUFFIX")
        return os.path.join(*fullname.split(".")) + suffix

    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        built = Path(self.build_temp, target.name)  # the linker leaves other files beside it
        for path in built, target:
            path.parent.mkdir(parents=True, exist_ok=True)
        command = [
            *(sys.executable, "-m", "ziglang", "cc", "-target", WINDOWS[PLATFORM], "-shared", "-s"),
            *shlex.split(os.environ.get("CFLAGS", ""), posix=os.name == "posix"),
            *ext.extra_compile_args,
            *[f"-D{name}={value}" for name, value in [*ext.define_macros, ("MS_WIN64", "")]],
            *[f"-I{folder}" for folder in self.include_dirs],
            *[f"-L{folder}" for folder in self.library_dirs if os.path.isdir(folder)],
            *ext.sources,
            "-lpython3" if STABLE_ABI else f"-lpython3{sys.version_info.minor}t",
            *("-o", built),
        ]
        if subprocess.run(command).returncode:
            raise CompileError("the compiler in the package ziglang is missing, or has failed")
        shutil.copyfile(built, target)


setup(
    include_package_data=False,  # the C sources are for the sdist alone
    ext_modules=[machine],
    cmdclass={"build_ext": BuildForWindows if PLATFORM in WINDOWS else Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"} if STABLE_ABI else {}},
)
