"""The test set: one system on NumPy against SciPy, and a batch under JAX against diffrax."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from bench.report import progress, table
from phimat import integrate

from .precision import Curve, curve, in_rounds, time_to_reach
from .problems import CASES, Case

OURS = np.logspace(-2, -10, 9)
THEIRS = 1e-4, 1e-6, 1e-8
BATCH = 512


def _ours(case: Case, rtol: float):
    return integrate(case.plain, case.start, [0, case.time], rtol=rtol, atol=rtol * case.floor).y[
        -1
    ]


def _scipy(method: str, case: Case, rtol: float):
    options = {"rtol": rtol, "atol": rtol * case.floor}
    return solve_ivp(case.plain, (0, case.time), case.start, method, **options).y[:, -1]


def _ratio(theirs: float, ours: float) -> str:
    return "–" if np.isnan(ours) else f"{theirs / ours:.2f}"


def alone(is_full: bool) -> tuple[list[str], dict[str, dict[str, Curve]]]:
    """One system on NumPy, with the Jacobian by differences for every solver."""
    rows, panels = [], {}
    for name, case in progress(CASES.items(), "NumPy"):
        solvers = {method: (partial(_scipy, method, case), THEIRS) for method in ("Radau", "LSODA")}
        solvers["integrate"] = partial(_ours, case), OURS
        peers = in_rounds(solvers, case.error, 8 if is_full else 2)
        ours = peers.pop("integrate")
        ratios = [
            " / ".join(_ratio(seconds, time_to_reach(ours, error)) for error, seconds in x.values())
            for x in peers.values()
        ]
        worst = max(error / tol for tol, (error, _) in ours.items())
        rows.append([name, f"{worst:.1f}", f"{1e3 * ours[OURS[4]][1]:.0f}", *ratios])
        panels[name] = {"integrate": ours, **peers}
    caption = (
        "One system on NumPy: each peer's time over ours at equal error, for its errors at "
        "rtol = 1e-4 / 1e-6 / 1e-8."
    )
    header = ["problem", "our worst error over rtol", "our ms at 1e-6", "Radau", "LSODA"]
    return [table(caption, header, rows)], panels


def batched(names: list[str]) -> tuple[list[str], dict[str, dict[str, Curve]]]:
    """Each system runs at its own speed, from 0.5 to 1.5 times the first one's."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    speeds = jnp.asarray(np.append(1, np.linspace(0.5, 1.5, BATCH - 1)))

    def ours(case, rtol):
        def f(t, y):
            return speeds[:, None] * case.rates(y, jnp)

        options = {"rtol": rtol, "atol": rtol * case.floor, "batch_axes": 1}
        return lambda y0: integrate(f, y0, [0, case.time], **options).y[-1]

    def theirs(case, rtol):
        def solve(y0, speed):
            term = diffrax.ODETerm(lambda t, y, _: speed * case.rates(y, jnp))
            control = diffrax.PIDController(rtol, rtol * case.floor)
            options = {"stepsize_controller": control, "max_steps": 100_000, "throw": False}
            solver = diffrax.Kvaerno5()
            return diffrax.diffeqsolve(term, solver, 0, case.time, None, y0, **options).ys[0]

        return lambda y0: jax.vmap(solve)(y0, speeds)

    rows, panels = [], {}
    for i, name in enumerate(progress(names, "JAX")):
        case, curves = CASES[name], {}
        y0 = jnp.tile(jnp.array(case.start, float), (BATCH, 1))
        tolerances = [1e-6] if i else [1e-4, 1e-6]
        for label, make in {"integrate": ours, "Kvaerno5": theirs}.items():
            compiled = {tol: jax.jit(make(case, tol)).lower(y0).compile() for tol in tolerances}

            def solve(tol, compiled=compiled, y0=y0):
                return np.asarray(compiled[tol](y0))[0]

            curves[label] = curve(solve, case.error, tolerances, 1.0)
        (error, seconds), (their_error, their_seconds) = (x[1e-6] for x in curves.values())
        ratio = their_seconds / seconds
        rows.append([name, f"{seconds:.2f}", f"{ratio:.2f}", f"{error:.0e}, {their_error:.0e}"])
        if not i:
            panels[f"{name} × {BATCH}, JAX"] = curves
    caption = f"A batch of {BATCH} under `jax.jit` at rtol = 1e-6: diffrax's time over ours."
    return [table(caption, ["problem", "ours, s", "Kvaerno5", "errors"], rows)], panels
