"""The promise on small entries: where it holds, and whether a result keeps it.

If tA has no negative entry off its diagonal and w has none at all, the solution has none.
"""

import numpy as np

from phimat_backends import Array

from ..problem import Problem

_PROMISED = 1e-6  # of each entry
_DIFFUSION = 1e3  # the ‖tA‖ above which a symmetric problem is far cheaper by the norm alone
_FLOOR = {24: 1e-28, 53: 1e-100}  # by bits: the share of the largest entry that is still promised


def is_positive(problem: Problem) -> bool:
    backend, xp = problem.backend, problem.backend.xp
    if backend.is_complex(problem.start) or xp.count_nonzero(problem.start < 0):
        return False
    return not (problem.p and xp.count_nonzero(problem.forcing < 0)) and problem.A.is_rates(
        problem.direction
    )


def are_promised(problem: Problem) -> bool:
    """For a positive problem."""
    A, size = problem.A, abs(problem.t)
    if not problem.goal.given and (
        size * A.norm <= _DIFFUSION or size * A.least_norm <= _DIFFUSION
    ):
        return True
    return not A.spectrum_along(problem.direction).hermitian


def allowance(problem: Problem, u: Array) -> float:
    """The relative error in norm that would leave even the smallest entry right."""
    scaled = u if problem.units is None else u * problem.units
    least, sizes = (
        problem.backend.host_array(problem.backend.xp.min(scaled, axis=1)),
        problem.sizes(u),
    )
    return _PROMISED / 2 * float(np.min(least / sizes, where=sizes > 0, initial=1))


def agree(problem: Problem, u: Array, other: Array, share: float) -> bool:
    """Whether two results differ by at most this share of each entry."""
    xp, sizes = problem.backend.xp, problem.backend.xp.abs(u)
    floor = _FLOOR[problem.backend.precision(u)] * xp.max(sizes, axis=1, keepdims=True)
    return not bool(xp.any(xp.abs(u - other) > share * (sizes + floor)))
