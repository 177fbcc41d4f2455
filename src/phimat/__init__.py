"""Matrix φ-functions, φ₀(A) = eᴬ and φⱼ(A) = Σₖ Aᵏ/(k + j)!, for any array API library.

The method is the scaling and recovering algorithm of Al-Mohy and Liu, arXiv:2506.01193.
"""

from ._config import __version__ as __version__
from ._config import show_config
from ._discretize import discretize
from ._elementwise import phi_elementwise
from ._expm_multiply import expm_multiply
from ._gramian import gramian
from ._matrix import Plan, expm, phi, plan
from ._phi_multiply import phi_multiply
from ._sensitivity import phi_cond, phi_frechet

__all__ = [
    "Plan",
    "discretize",
    "expm",
    "expm_multiply",
    "gramian",
    "phi",
    "phi_cond",
    "phi_elementwise",
    "phi_frechet",
    "phi_multiply",
    "plan",
    "show_config",
]
