"""Matrix φ-functions, φ₀(A) = eᴬ and φⱼ(A) = Σₖ Aᵏ/(k + j)!, for any array API library.

The method is the scaling and recovering algorithm of Al-Mohy and Liu, arXiv:2506.01193.
"""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import Any as _Any

from ._config import __version__ as __version__
from ._config import show_config
from ._discretize import discretize, gramian
from ._elementwise import phi_elementwise
from ._expm_multiply import expm_multiply
from ._matrix import Plan, expm, phi, plan
from ._ode import Solution, integrate
from ._phi_multiply import phi_multiply
from ._prepare import Prepared, prepare
from ._sensitivity import phi_cond, phi_frechet

__all__ = [
    "Plan",
    "Prepared",
    "Solution",
    "discretize",
    "expm",
    "expm_multiply",
    "gramian",
    "integrate",
    "phi",
    "phi_cond",
    "phi_elementwise",
    "phi_frechet",
    "phi_multiply",
    "plan",
    "prepare",
    "show_config",
]


def __getattr__(name: str) -> _Any:
    if name == "ivp":  # it needs SciPy, which `import phimat` must not load
        return _import_module("phimat.ivp")
    raise AttributeError(f"module 'phimat' has no attribute {name!r}")


def __dir__() -> list[str]:
    # `help` gets every name that is listed, and would fail on `ivp` without SciPy.
    return sorted({*globals(), "ivp"} if _find_spec("scipy") else globals())
