"""The action of a function v ↦ Av: Krylov steps, or if they fail and n is small, its entries."""

import math

from phimat_backends import NUMPY

from . import choose, pose
from .operator.mass import Pencil
from .operator.sparse_matrix import SparseMatrix
from .problem import Attempt, Problem, Refusal, Request, logger
from .routes.polynomial import krylov

_LARGEST_READ = 3000  # the order up to which n products may read off the entries
# Before that, Krylov steps get as many products as the entries would take, but at least enough
# to verify a result. Above a small order they get more, since the entries may be dense.
_LEAST_PRODUCTS, _SMALL, _PRODUCTS_PER_ROW = 60, 128, 16
_INEXACT = "A(v) is linear in v only to a few digits"


def solution(request: Request) -> Attempt:
    backend, A, terms, _, goal = request
    like, inexact, is_small = request.like, A.inexact, A.n <= _LARGEST_READ
    few = max(_LEAST_PRODUCTS, A.n + max(terms) + 1) if A.n <= _SMALL else _PRODUCTS_PER_ROW * A.n

    def solve(problem: Problem) -> Attempt:
        return choose.best(
            problem, [krylov.alone(problem, few / like.shape[1] if is_small else math.inf)]
        )

    try:
        found = pose.by_direction(request, solve, pose.given_units(A))
    except (Refusal, OverflowError):  # rounding in a badly scaled basis can overflow too
        if not is_small:
            raise
        found = Attempt(None, math.inf)
    if is_small and not found.error <= goal.enough:
        logger.debug("reading the entries of A from %d products", A.n)
        entries, exact = A.read(backend, like)
        inexact, matrix = max(inexact, A.check(entries)), SparseMatrix.of(entries)
        matrix = Pencil(matrix, A.mass) if A.mass else matrix
        wide = complex if backend.is_complex(like) else float
        on_host = request.mapped(lambda v: backend.host_array(v).astype(wide))
        found = pose.solution(on_host._replace(backend=NUMPY, A=matrix), choose.solve)
        rounding = 0 if exact else 2.0 ** -backend.precision(like) * request.longest * matrix.norm
        found = found._replace(
            u=backend.from_host(found.u, like.dtype, like), error=found.error + rounding
        )
    inexact *= request.longest * (float(A.mass.spread / A.mass.lumped.min()) if A.mass else 1)
    doubt = _INEXACT if inexact > goal.promised else found.doubt
    return found._replace(error=max(found.error, inexact), doubt=doubt)
