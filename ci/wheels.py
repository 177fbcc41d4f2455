"""Cross-builds wheels into dist/, audits them, and runs cibuildwheel's tests on those that can run.

Each target's Python comes from conda-forge, and is kept in build/wheels/ for the next run.
"""

import io
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path
from typing import NamedTuple

from elftools.elf.elffile import ELFFile

ROOT = Path(__file__).resolve().parents[1]
WORK, DIST = ROOT / "build" / "wheels", ROOT / "dist"
CONFIGURATION = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
TESTS = CONFIGURATION["tool"]["cibuildwheel"]


class Target(NamedTuple):
    triple: str  # the compiler's name for it
    platform: str  # Python's
    tag: str  # the wheel's
    conda: str = ""  # conda-forge's, if the wheel can be run here
    packages: tuple[str, ...] = ("python=3.12",)
    abi: str = "cp311-abi3"


_X86 = "x86_64-linux-gnu.2.17", "linux-x86_64", "manylinux_2_17_x86_64", "linux-64"
_ARM = "aarch64-linux-gnu.2.17", "linux-aarch64", "manylinux_2_17_aarch64", "linux-aarch64"
TARGETS = {
    "linux": Target(*_X86),
    "free-threaded": Target(*_X86, ("python-freethreading=3.14", "setuptools"), "cp314-cp314t"),
    "arm": Target(*_ARM, ("python=3.12", "sysroot_linux-aarch64>=2.28")),
    "windows": Target("x86_64-windows-gnu", "win-amd64", "win_amd64", "win-64"),
    "musl": Target("x86_64-linux-musl", "linux-x86_64", "musllinux_1_2_x86_64"),
    "musl-arm": Target("aarch64-linux-musl", "linux-aarch64", "musllinux_1_2_aarch64"),
    "macos": Target("x86_64-macos.11.0", "macosx-11.0-x86_64", "macosx_11_0_x86_64"),
    "macos-arm": Target("aarch64-macos.11.0", "macosx-11.0-arm64", "macosx_11_0_arm64"),
}
# Wine 8 lacks functions that later releases of NumPy call.
UNDER_WINE = ["numpy==2.1.3", "scipy==1.14.1", "colorama"]


def run(*command: object, cwd: Path = ROOT, **variables: str) -> None:
    clean = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PHIMAT_NATIVE")}
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    # All three are pipes, as Python under Wine cannot take files.
    with subprocess.Popen(map(str, command), cwd=cwd, env=clean | variables, **options) as process:
        while text := process.stdout.read1():
            os.write(1, text)
    if process.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}")


def from_conda(name: str, platform: str, *packages: str) -> Path:
    if not (prefix := WORK / name / "conda").exists():
        channel = "--override-channels", "--channel", "conda-forge"
        run(
            "micromamba", "create", "-qy", "-p", prefix, "--platform", platform, *channel, *packages
        )
    return prefix


def copy(names: list[str], folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    made = shutil.ignore_patterns("__pycache__", "*.so", "*.egg-info", "results")
    for name in names:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=made)
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def build(name: str, target: Target, prefix: Path | None) -> Path:
    names = ["src", "backends", "setup.py", "pyproject.toml", "README.md", "LICENSE"]
    source = copy(names, WORK / name / "source")
    compiler = f"{sys.executable} -m ziglang cc -target {target.triple}"
    undefined = "-undefined dynamic_lookup" if "macos" in target.triple else "-s"
    flags = "-Wall -Wextra -Werror"
    if prefix:  # otherwise the stable ABI's headers are this Python's
        flags += f" -I{next(prefix.glob('include/**/Python.h')).parent}"
    if name == "windows":
        flags += f" -L{prefix / 'libs'}"
    options = {"--global-option": ["--quiet"], "--build-option": ["--plat-name", target.tag]}
    # Only a free-threaded Python makes such a wheel.
    python = sys.executable if "abi3" in target.abi else prefix / "bin" / "python"
    run(
        *(
            python,
            "-c",
            f"from setuptools import build_meta as b; b.build_wheel('dist', {options})",
        ),
        cwd=source,
        _PYTHON_HOST_PLATFORM=target.platform,
        CC=compiler,
        CFLAGS=flags,
        LDSHARED=f"{compiler} -shared {undefined}",
    )
    (wheel,) = source.glob("dist/*.whl")
    DIST.mkdir(exist_ok=True)
    return Path(shutil.copy(wheel, DIST))


def audit(wheel: Path, target: Target) -> None:
    """The wheel holds the machine, and needs no more of Python and the system than its tag says."""
    assert wheel.stem.endswith(f"-{target.abi}-{target.tag}"), wheel
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        machines = [archive.read(name) for name in names if name.endswith((".so", ".pyd"))]
    assert len(machines) == 1, "the machine was not built"
    assert all(
        ".dist-info/" in x or x.endswith((".py", ".pyi", ".typed", ".so", ".pyd")) for x in names
    )
    if "abi3" in target.abi:
        run("abi3audit", "--strict", "--summary", wheel)
    if "musllinux" in target.tag:  # auditwheel needs a musl system
        dynamic = ELFFile(io.BytesIO(machines[0])).get_section_by_name(".dynamic")
        assert [tag.needed for tag in dynamic.iter_tags("DT_NEEDED")] == ["libc.so"]
    if "manylinux" in target.tag:
        shown = subprocess.check_output(["auditwheel", "show", wheel], text=True)
        assert f'platform tag: "{target.tag}"' in " ".join(shown.split()), shown


def launcher(name: str, prefix: Path) -> tuple[list[object], dict[str, str]]:
    """The command for the target's Python, and the variables that it needs."""
    if name == "windows":
        (prefix / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)  # it hangs under Wine
        wine = {"WINEPREFIX": str(WORK / name / "wine"), "WINEDEBUG": "-all"}
        return ["wine", prefix / "python.exe"], wine | {
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml="
        }
    if name == "arm":
        # A script that stands in for sys.executable, so that tests can start further processes.
        script, system = prefix / "bin" / "emulated", prefix / "aarch64-conda-linux-gnu" / "sysroot"
        emulate = f'qemu-aarch64 -cpu neoverse-n1 -L "{system}" -0 "{script}" "{prefix}/bin/python"'
        script.write_text(f'#!/bin/sh\nexec {emulate} "$@"\n', encoding="utf-8")
        script.chmod(0o755)
        return [script], {}
    return [prefix / "bin" / "python"], {}


def test(name: str, target: Target, prefix: Path, wheel: Path, folder: Path) -> None:
    version, abi = ("3.12", "cp312") if "abi3" in target.abi else ("3.14", "cp314t")
    tags = {target.tag, target.tag.replace("_2_17_", "_2_28_"), target.tag.replace("_2_17", "2014")}
    shutil.rmtree(site := WORK / name / "site", ignore_errors=True)
    run(
        *(sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"),
        *("--target", site, "--python-version", version, "--abi", abi, "--only-binary", ":all:"),
        *["--no-compile", *[f"--platform={tag}" for tag in tags]],
        *[wheel, *TESTS["test-requires"], *UNDER_WINE * (name == "windows")],
    )
    python, variables = launcher(name, prefix)
    variables |= TESTS["test-environment"] | {"PYTHONPATH": str(site)}
    run(*python, "-c", "import phimat; phimat.show_config()", cwd=folder, **variables)
    run(*python, *TESTS["test-command"].split()[1:], cwd=folder, **variables)


def check_release() -> None:
    run(from_conda("actionlint", "linux-64", "actionlint") / "bin" / "actionlint")
    for platform in "linux", "macos", "windows":
        run("cibuildwheel", "--platform", platform, "--print-build-identifiers")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(TARGETS):
        sys.exit(f"No such target: {', '.join(unknown)}. Choose among {', '.join(TARGETS)}.")
    check_release()
    report = []
    for name in names or TARGETS:
        print(f"\n== {name}", flush=True)
        target = TARGETS[name]
        prefix = from_conda(name, target.conda, *target.packages) if target.conda else None
        folder = copy(TESTS["test-sources"], WORK / name / "tests")  # away from the sources
        audit(wheel := build(name, target, prefix), target)
        if prefix:
            test(name, target, prefix, wheel, folder)
        report.append(f"{wheel.name}: {'tested' if prefix else 'built and audited only'}")
    print("", *report, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
