"""The method for stiff matrices whose fast modes are damped: Arnoldi's process on a resolvent.

With S = (q − M)⁻¹ for the whole system x′ = Mx, one basis with SV = VH serves every z, in

    x(σ) = 1/(2πi) ∮ e^(σz)·(z − M)⁻¹x dz,    (z − M)⁻¹ = S·(I − (q − z)·S)⁻¹.

So one LU and some tens of solves serve any ‖tA‖ and p: Moret and Novati, BIT 44 (2004), and van
den Eshof and Hochbruck, SIAM J. Sci. Comput. 27 (2006). The contour is a parabola just outside the
field of values. The error is then g(M) times a unit vector, for a function g that is known, and
g's size on the field of values bounds it: Crouzeix and Palencia, SIAM J. Matrix Anal. Appl. 38
(2017). That covers the modes which the basis has not seen, whether they oscillate or grow.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat._operators import costs, factorization
from phimat._operators.costs import Budget, MethodFailed
from phimat._operators.factorization import Elimination, Enclosure, Resolvent, beyond
from phimat._operators.spectrum import VANISHES
from phimat._operators.vectors import Arnoldi, extremes, norms, worst
from phimat_backends import Array

from . import OVERFLOW, ActionMethod, Approximation, LinearODE, if_lu_suits, logger

_POLE = 9.0  # q·σ is from 1 to 4 times this, in which range convergence hardly depends on it
_SPAN = 12.0  # the ratio of the times that one basis serves, before it needs many more vectors
_LONGEST_BASIS = 100  # each vector is held, and diffusion takes 60 at most
_WIDEST = 250.0  # the parabola that so many vectors can just follow
_HIGHEST_INDEX = 30  # beyond it, the integrand cancels too much
_FINEST = 64  # roundoffs, below which the bound is not worth pressing
_SMOOTH = 0.4  # the share of the solves that is left for a state that earlier steps have smoothed
_DIGITS = 38.0  # the trapezoidal rule is right to e to minus this, which is below a roundoff
_CROUZEIX = 1 + math.sqrt(2)  # ‖g(M)‖ is at most this times the largest |g| on the field of values


class Contour(NamedTuple):
    z: Array  # its nodes, less the enclosure's right edge
    weights: Array  # for each time and node
    cauchy: Array  # 1/(z − ζ), for points ζ around the field of values


def candidates(problem: LinearODE, cheapest: float) -> list[ActionMethod]:
    spectrum, A, (n, columns) = problem.spectrum, problem.A, problem.start.shape
    skew = 0.0 if spectrum.hermitian else spectrum.skew
    width = 4 * skew * (skew / spectrum.norm)  # exact for flows
    width /= A.mass.spread if A.mass else 1  # which the bound on the skew part has allowed for
    if spectrum.waves or width > _WIDEST / 2 or problem.p > _HIGHEST_INDEX:
        return []
    if A.mass and not A.mass.definite:
        return []
    steps = -math.log(max(problem.goal.aim, problem.eps)) * (1 + math.sqrt(width) / 8) + problem.p
    steps *= _SMOOTH if A.reused else 1
    rest = 50 * costs.CALL + costs.STREAM * n * (10 + steps / 3)  # beside the solve, in each step

    def cost(plan: Elimination) -> float:
        once = plan.cost * (1 if spectrum.hermitian else 2)
        once += factorization.ENCLOSURE_SOLVES * plan.solve_cost(n, 1)
        each = columns * steps * (1.3 * plan.solve_cost(n, 1) + rest)
        return len(groups(problem.times)) * (once * factorization.cached_share(A) + each)

    return if_lu_suits("shift-invert", _solve, problem, cost, cheapest)


def groups(times: Array) -> list[Array]:
    """The times, in rising groups that each share a factorisation."""
    rank = np.floor(np.log(times[-1] / times) / math.log(_SPAN))
    return np.split(times, np.flatnonzero(np.diff(rank)) + 1) if rank[0] else [times]


def enclose(
    problem: LinearODE, times: Array, pole: float, budget: Budget
) -> tuple[Enclosure, float]:
    """The enclosure of A in the direction of t, for these times; and the pole, on its grid."""
    A, size = problem.A, abs(problem.t)
    pole = factorization.on_the_grid(pole / size / math.sqrt(times[0]) / math.sqrt(times[-1]))
    if not problem.spectrum.hermitian:  # that takes an LU of its own
        budget.spend(factorization.elimination(A).cost * factorization.cached_share(A))
    found = factorization.enclosure(A, problem.place, problem.direction, pole)
    if found is None or found.width * size * times[-1] > _WIDEST:
        raise MethodFailed("its fast modes are not known to be damped")
    if found.reached * size * times[-1] > VANISHES:
        raise OverflowError(OVERFLOW)
    if found.right * size * times[-1] > math.log(np.finfo(float).max):
        raise MethodFailed(OVERFLOW)
    return found, pole


def _solve(problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    xp, columns, size = problem.backend.xp, problem.start.shape[1], abs(problem.t)
    results, error, converged = [], 0.0, True
    for times in groups(problem.times):
        found, pole = enclose(problem, times, _POLE, budget)
        # Rounding is relative to the slowest mode, and forcing has one that never decays. So a
        # start that fades far goes alone.
        fall = -found.right * size * times[-1]
        parts = [(problem, max(found.right, 0.0) if problem.p else found.right)]
        if problem.p and fall > max(5, math.log(problem.goal.aim / problem.eps) - 8):
            parts = [(problem._replace(start=xp.zeros_like(problem.start)), 0.0)]
            parts.append((problem.unforced(), found.right))
        u = xp.zeros_like(xp.stack([problem.start] * len(times)))
        noise = np.zeros((len(times), columns))
        for part, right in parts:
            if right * size * times[0] < -VANISHES or not (part.p or xp.any(part.start != 0)):
                continue
            shift = beyond(right if right * size * times[-1] < -_POLE else max(right, 0.0), pole)
            shift += pole * perturbed
            resolvent = problem.resolvent(shift, budget, cache=True)
            contour = _contour(found.width * size, times, part.p)
            for k in range(columns):
                one = part.columns(k, k + 1) if columns > 1 else part
                x, bound, finished = _project(one, resolvent, right * size, times, contour)
                u[..., k] += x
                noise[:, k] += bound
                converged = converged and finished
        results.append(u)
        error = max(error, worst(noise * problem.magnification, problem.sizes(u)))
    # A second run can show how small rounding was, but not what both bases have left out.
    return Approximation(xp.concat(results), error, measured=not converged)


def _contour(width: float, times: Array, p: int) -> Contour:
    """Parabolas (b + is)² − width/4 with one focus. The field of values has b = √width/2."""
    inner, vertex, digits = math.sqrt(width) / 2, 1.5 + p / 3, _DIGITS
    outer = math.sqrt(inner**2 + vertex / times[-1])
    for _ in range(4):  # the monomials make a pole of order 2p in s, which needs closer nodes
        digits = _DIGITS + math.log((digits**2 / vertex) ** p / math.perm(2 * p, p))
    step = 2 * math.pi * (outer - inner) / digits
    count = 4 * math.ceil(math.sqrt((_DIGITS + vertex) / times[0]) / step / 4)
    s = 1j * step * np.arange(-count, count + 1)
    z, around = ((b + s) ** 2 - inner**2 for b in (outer, inner + (outer - inner) / 4))
    weights = np.exp(times[:, None] * z) * (outer + s) * (step / math.pi)
    return Contour(z, weights, 1 / (z[:, None] - around[::4]))


def _project(
    problem: LinearODE, resolvent: Resolvent, right: float, times: Array, contour: Contour
) -> tuple[Array, Array, bool]:
    """One column's solution at the times, a bound on its error, and whether the basis sufficed."""
    backend, xp, mass, p = problem.backend, problem.backend.xp, problem.A.mass, problem.p
    n, gap, x = problem.start.shape[0], resolvent.q - right, problem.start[:, 0]
    # In the norm of the lumped mass, which is near enough to that of M, the basis is orthonormal.
    root = np.sqrt(mass.lumped / mass.lumped.max()) if mass else 1.0
    stretch = math.sqrt(mass.spread) / np.min(root) if mass else 1.0
    x, accuracy = x * root, 0.0
    if p:
        # The monomials take the size of the response to the forcing, which may be far smaller.
        F = problem.forcing[..., 0]
        weight = gap * float(norms(backend, (resolvent(F.mT, math.inf).mT * root).mT).max())
        G = problem.solve_monomials(resolvent.q, np.eye(p))
        drive, G = problem.upload(G.T / (weight or 1)) @ F, problem.upload(gap * G)
        x = xp.concat([x, problem.upload(weight * problem.y(0.0))])
    if not xp.any(x != 0):
        return xp.zeros_like(x[:n]), 0.0, True
    back, out = 1 / root, gap * root  # out of the weighted variables, and into them for gap·S

    def S(v: Array) -> Array:
        u = v[:n] * back + v[n:] @ drive if p else v * back
        u = resolvent(u[:, None], accuracy)[:, 0] * out
        return xp.concat([u, G @ v[n:]]) if p else u

    basis = Arnoldi(backend, x, n + p, min(_LONGEST_BASIS, n + p), (2, n + p))
    length = basis.start(S, x, 1.0)

    # The values at the nodes of the polynomials that make the basis. Their inverses are residuals.
    nodes = gap / (gap - contour.z)
    watched = np.unique(np.linspace(0, len(times) - 1, 4).astype(int))  # the times for the bound
    values = np.ones((basis.most + 1, len(nodes)), complex)
    bound, inexact, growth = 1.0, 0.0, np.exp(math.log(length) + right * times)
    aim, weights = max(problem.goal.aim, _FINEST * problem.eps), contour.weights[watched]
    # A guess, until the size of the solution and of its entries is known
    wanted = 4 * problem.eps if problem.entrywise else max(aim * 1e-4, problem.eps)
    look = wanted if problem.entrywise else max(problem.goal.aim, wanted)  # to find those sizes
    for m in range(1, basis.most + 1):
        # An error in this solve counts for as much as is left to find.
        sensitivity = gap * times[-1] * bound / 4
        accuracy = wanted / (4 * sensitivity)
        H = basis.extend(m)
        inexact += resolvent.error * sensitivity
        values[m] = (nodes * values[m - 1] - H[:m, m - 1] @ values[:m]) / H[m, m - 1]
        ended = basis.closed or not extremes(np.abs(values[m]))[0] < 1e100
        g = np.zeros(1) if ended else (weights / values[m]) @ contour.cauchy
        bound = _CROUZEIX * extremes(np.abs(g))[1]
        if not (bound <= look or m == basis.most):
            continue
        C = _coefficients(H[:, :-1], nodes) / gap
        Y = contour.weights @ C.T * growth[:, None]
        X = basis.combine(Y if backend.is_complex(x) else Y.real)
        u = X[:, :n] * back
        sizes = problem.sizes(u[..., None])[:, 0] / (growth * stretch * problem.magnification)
        needed = problem.allowance(u[..., None]) / 2 if problem.entrywise else aim
        wanted = np.nanmin(sizes, initial=1) * (needed if 0 < needed < aim else aim)
        look = wanted = max(wanted, problem.eps)
        if bound <= wanted:
            break
    rounding = problem.eps * (np.abs(contour.weights) @ np.linalg.norm(C, axis=0) + gap * times)
    if p:  # the monomials are known, and so check it all
        drift = backend.host_array(X[:, n:]) - weight * problem.y(times[:, None])
        rounding = np.maximum(rounding, np.abs(drift).max(axis=1) / growth)
    logger.debug(
        "%d solves; truncation %.0e, solving %.0e, rounding %.0e", m, bound, inexact, rounding[-1]
    )
    return u, growth * stretch * (bound + inexact + rounding), bound <= wanted


def _coefficients(H: Array, nodes: Array) -> Array:
    """H̄·(I − H/x)⁻¹e₁ for each node x, by Hyman's recurrence from the last row up."""
    m = H.shape[1]
    C = np.ones((m, len(nodes)), complex)
    for k in range(m - 1, 0, -1):
        C[k - 1] = (nodes * C[k] - H[k, k:] @ C[k:]) / H[k, k - 1]
    return H @ C / (C[0] - H[0] @ C / nodes)
