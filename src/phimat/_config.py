"""What is installed and in use."""

from phimat_backends import configuration

__version__ = "0.1.0"


def show_config() -> None:
    """Print the versions in use, and the state of the tape machine and the device kernels.

    The tape machine is the part in C that makes small matrices fast on the CPU. It is built at
    installation if there is a compiler, and uses "avx512", "avx2" or "baseline" instructions.
    Before phimat is imported, the environment variable PHIMAT_NATIVE may name one of those, or be
    0 to turn off both the machine and the kernels.

    For each GPU or other device that has been used, it tells how many kernels serve small
    matrices there, or why they are off.

    Examples
    --------
    >>> import phimat
    >>> phimat.show_config()  # doctest: +ELLIPSIS
    phimat: 0...
    tape machine: ...
    """
    for name, value in {"phimat": __version__, **configuration()}.items():
        print(f"{name}: {value}")
