"""What is installed and in use."""

from phimat_backends import configuration

__version__ = "0.1.0"


def show_config() -> None:
    """Print the versions in use, and whether small matrices run on the native tape machine.

    The machine is built at installation if there is a C compiler. It picks "avx512", "avx2" or
    "baseline" for the processor. Before phimat is imported, the environment variable
    PHIMAT_NATIVE may name one of those, or turn the machine off with 0.

    Examples
    --------
    >>> import phimat
    >>> phimat.show_config()  # doctest: +ELLIPSIS
    phimat: 0...
    tape machine: ...
    """
    for name, value in {"phimat": __version__, **configuration()}.items():
        print(f"{name}: {value}")
