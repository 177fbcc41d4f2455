"""The gradient of a sparse action in A, w and t: time, memory and error, beside matfree."""

import argparse
import importlib.util
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from phimat import phi_multiply

from . import physics
from .report import RESULTS, machine, progress, publish, table
from .timing import best_time

_LARGEST_BASIS = 400  # for matfree, which keeps a basis and its adjoint


def ours(A: BCOO, w: jax.Array, t: jax.Array) -> jax.Array:
    return phi_multiply(A, w, t)


def matfree(norm: float) -> Callable | None:
    """Its Lanczos iteration, with the basis that ten digits take."""
    steps = int(np.sqrt(12 * norm)) + 8
    if not importlib.util.find_spec("matfree") or steps > _LARGEST_BASIS:
        return None
    from matfree import decomp, funm

    action = funm.funm_lanczos_sym(funm.dense_funm_sym_eigh(jnp.exp), decomp.tridiag_sym(steps))

    def theirs(A: BCOO, w: jax.Array, t: jax.Array) -> jax.Array:
        return action(lambda v, values: BCOO((values, A.indices), shape=A.shape) @ v, w, t * A.data)

    return theirs


def measure(action: Callable, side: int, norm: float, patience: float) -> list[object]:
    """The error is that of the gradient in w, or if larger, in t or along A itself."""
    case = physics.heat((side, side), norm)
    A, w = BCOO.from_scipy_sparse(case.A), jnp.asarray(case.w[0])
    g = np.random.default_rng(1).standard_normal((side, side))

    def loss(values: jax.Array, w: jax.Array, t: jax.Array) -> jax.Array:
        return action(BCOO((values, A.indices), shape=A.shape), w, t) @ g.ravel()

    args = A.data, w, jnp.asarray(1.0)
    value, both = (
        jax.jit(f).lower(*args).compile() for f in (loss, jax.value_and_grad(loss, (0, 1, 2)))
    )
    calls = [lambda f=f: jax.block_until_ready(f(*args)) for f in (value, both)]
    tracemalloc.start()
    _, (in_A, in_w, in_t) = calls[1]()
    peak = tracemalloc.get_traced_memory()[1] + both.memory_analysis().temp_size_in_bytes
    tracemalloc.stop()
    times = [best_time(call, patience) for call in calls]

    z = case.A[0, 1] * np.add.outer(*[physics.eigenvalues(side)] * 2)
    modes = np.exp(z) * physics.sines(g)
    slope = float(np.sum(z * modes * physics.sines(case.w[0].reshape(side, side))))
    exact = physics.sines(modes).ravel().astype(float)
    errors = [np.linalg.norm(in_w - exact) / np.linalg.norm(exact)]
    errors += [abs(x / slope - 1) for x in (in_t, in_A @ A.data)]
    cells = *(f"{1e3 * x:.0f}" for x in times), f"{times[1] / times[0]:.1f}"
    return [*cells, f"{peak / w.nbytes:.0f}", f"{max(errors):.0e}"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.action_gradients", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    sides, patience = ([12], 0.0) if args.quick else ([100, 316], 0.5)
    # The last norm leaves the slowest mode e⁻¹⁰ of its size.
    cases = [(side, norm) for side in sides for norm in (10.0, 100.0, 1e3, 4.0 * side**2)]
    rows = [
        [side * side, f"{norm:.0e}", name, *measure(action, side, norm, patience)]
        for side, norm in progress(cases, "gradients")
        for name, action in (("phimat", ours), ("matfree", matfree(norm)))
        if action
    ]
    caption = "Diffusion on a square grid, under jax.jit; times in milliseconds:"
    header = [
        "n",
        "‖tA‖",
        "library",
        "value",
        "with gradient",
        "ratio",
        "memory, in vectors",
        "error",
    ]
    sections = [machine("phimat", "jax", "scipy") + "\n", table(caption, header, rows)]
    publish("action_gradients", sections, args.out)


if __name__ == "__main__":
    main()
