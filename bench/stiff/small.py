"""The test set: one system on NumPy against SciPy, and a batch under JAX against diffrax."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from bench.report import progress, table
from phimat import integrate

from .precision import Curve, curve
from .problems import CASES, Case

TOLERANCES = 1e-4, 1e-6, 1e-9
BATCH = 512


def _ours(case: Case, jac, rtol: float):
    span = [0, case.time]
    return integrate(case.f, case.start, span, jac=jac, rtol=rtol, atol=rtol * case.floor).y[-1]


def _scipy(method: str, case: Case, jac, rtol: float):
    options = {"jac": jac, "rtol": rtol, "atol": rtol * case.floor}
    return solve_ivp(case.f, (0, case.time), case.start, method, **options).y[:, -1]


def alone(is_full: bool) -> tuple[list[str], dict[str, dict[str, Curve]]]:
    errors, speeds, panels = [], [], {}
    solvers = {"integrate": _ours, **{m: partial(_scipy, m) for m in ("Radau", "LSODA")}}
    for name, case in progress(CASES.items(), "NumPy"):
        for jac in (None, case.jac):
            curves = {}
            for method, solve in solvers.items():
                measure = partial(curve, partial(solve, case, jac), case.error)
                others = TOLERANCES if is_full or method != "Radau" or not jac else ()
                curves[method] = measure(others, 0) | measure([1e-6], 1.5 if is_full else 0.4)
            ours, radau, lsoda = (points[1e-6] for points in curves.values())
            label = [name, "given" if jac else "differences"]
            errors.append(label + [f"{e / tol:.1f}" for tol, (e, _) in curves["integrate"].items()])
            ratios = [f"{peer[1] / ours[1]:.2f}" for peer in (radau, lsoda)]
            found = [f"{point[0]:.0e}" for point in (ours, radau, lsoda)]
            speeds.append([*label, f"{1e3 * ours[1]:.0f}", *ratios, ", ".join(found)])
            panels.setdefault(name, curves)
    return [
        table(
            "The error at the end, in units of rtol.",
            ["problem", "Jacobian", *(f"rtol = {tol:.0e}" for tol in TOLERANCES)],
            errors,
        ),
        table(
            "One system on NumPy at rtol = 1e-6: the peer's time over ours.",
            ["problem", "Jacobian", "ours, ms", "Radau", "LSODA", "errors, in that order"],
            speeds,
        ),
    ], panels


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
