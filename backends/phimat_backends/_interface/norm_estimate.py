"""The block 1-norm estimator of Higham and Tisseur, for a batch of operators at once.

SIAM J. Matrix Anal. Appl. 21 (2000), Algorithm 2.4. Its random signs are a fixed sequence
here, and its stopping tests are masks, so each estimate depends on its own operator alone.
"""

from collections.abc import Callable
from typing import Any

from .engine import Array, Engine, eye

_PROBES = 2
_SWEEPS = 5
_EXACT_UP_TO = 16  # the whole identity costs no more probes than the iteration may


def estimate_one_norm(
    backend: Engine,
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    like: Array,
) -> Array:
    """A lower bound on ‖K‖₁, usually exact and rarely below a third of it, for each operator K.

    `like` has the shape (*batch, size) of one vector per operator. `forward` and `adjoint`
    apply K and Kᴴ to each row of an array (*batch, probes, size).
    """
    xp = backend.xp
    *batch, size = like.shape
    index = xp.arange(size, device=backend.device(like))

    def largest_image(X: Array) -> tuple[Array, Array]:
        Y = forward(xp.broadcast_to(X, (*batch, *X.shape[-2:])))
        return Y, xp.max(xp.sum(xp.abs(Y), axis=-1), axis=-1)

    if size <= _EXACT_UP_TO:
        return largest_image(eye(backend, like))[1]

    spare = backend.cast(_signs(xp, index), like.dtype)
    Y, estimate = largest_image(xp.stack([xp.ones_like(spare[0, :]), spare[0, :]]) / size)
    live, used, before = estimate >= 0, xp.zeros_like(like, dtype=xp.bool), None
    for sweep in range(1, _SWEEPS):
        S = backend.detach(Y)
        S = xp.where(S == 0, xp.ones_like(S), S)
        S = S / xp.abs(S)
        if not backend.is_complex(S):
            # A sign vector that was tried already would teach nothing.
            old = xp.zeros_like(S[..., 0], dtype=xp.bool)
            if before is not None:
                old = xp.any(_parallel(xp, S[..., None, :], before[..., None, :, :]), axis=-1)
            live = live & ~xp.all(old, axis=-1)
            old = old | (_parallel(xp, S, S[..., :1, :]) & (index[:_PROBES] > 0))
            before = S = xp.where(old[..., None], spare[2 * sweep - 1 : 2 * sweep + 1, :], S)
        if backend.on_host(live) and not xp.any(live):
            break

        # Probe next the unused unit vectors along which the norm grows fastest.
        growth = xp.max(xp.abs(backend.detach(adjoint(S))), axis=-2)
        if sweep > 1:
            best = xp.max(xp.where(used, growth, xp.zeros_like(growth)), axis=-1)
            live = live & (best < xp.max(growth, axis=-1))
            if backend.on_host(live) and not xp.any(live):
                break
        picks = []
        for _ in range(_PROBES):
            unused = xp.where(used, -xp.ones_like(growth), growth)
            picks.append(index == xp.argmax(unused, axis=-1, keepdims=True))
            used = used | picks[-1]
        Y, found = largest_image(backend.cast(xp.stack(picks, axis=-2), like.dtype))
        live = live & ~(found <= estimate)  # keeps a NaN, which means overflow
        estimate = xp.where(live, found, estimate)
    return estimate


def _parallel(xp: Any, S: Array, T: Array) -> Array:
    return xp.abs(xp.sum(S * T, axis=-1)) == S.shape[-1]


def _signs(xp: Any, index: Array) -> Array:
    """Rows of patternless ±1, from squaring modulo a prime that keeps to 32-bit integers."""
    x = xp.stack([index + 7919 * row for row in range(1, 2 * _SWEEPS)]) % 46337
    for _ in range(3):
        x = (x * x + index // 46337 + 1) % 46337
    return 1 - 2 * (x % 2)
