"""Awkward equations from applications, and whether each comes out right, warned of, or wrong.

Each answer is a closed form, or comes from SciPy's solvers at a tight tolerance, restarted at
every switch. An error is the largest over the output times, relative to each entry's peak.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.integrate import solve_ivp

from bench.report import progress, table
from phimat import integrate

RIGHT_WITHIN = 100  # times rtol


@dataclass(frozen=True)
class Awkward:
    f: Callable
    start: object
    times: np.ndarray
    options: dict = field(default_factory=dict)
    switches: object = ()  # the times at which f jumps, which only the reference is told
    exact: Callable | None = None
    allowed: float | None = None  # the error, where a fixed step or the precision sets it

    def answer(self):
        if self.exact:
            return self.exact(self.times[:, None])
        L = self.options.get("linear", np.diag(self.options.get("diagonal", 0 * np.ones(self.n))))
        cuts = np.unique([*self.times[[0, -1]], *self.switches])
        y, rows = np.array(self.start, float), {self.times[0]: np.array(self.start, float)}
        for a, b in pairwise(cuts[(cuts >= self.times[0]) & (cuts <= self.times[-1])]):
            inside = a + 1e-11 * (b - a), b - 1e-11 * (b - a)

            def rates(t, y, inside=inside):
                return L @ y + self.f(np.clip(t, *inside), y)

            wanted = np.unique([*self.times[(self.times > a) & (self.times <= b)], b])
            tight = {"rtol": 1e-10, "atol": self.options.get("atol", 1e-9) / 1e4}
            path = solve_ivp(rates, (a, b), y, "LSODA", wanted, max_step=(b - a) / 20, **tight)
            y, rows = path.y[:, -1], rows | dict(zip(wanted, path.y.T, strict=True))
        return np.array([rows[t] for t in self.times])

    @property
    def n(self):
        return np.size(self.start)

    def outcome(self):
        """The verdict, the error and the steps."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution = integrate(self.f, self.start, self.times, max_steps=4000, **self.options)
        exact = self.answer()
        error = np.max(abs(solution.y - exact) / abs(exact).max(axis=0))
        allowed = self.allowed or RIGHT_WITHIN * self.options.get("rtol", 1e-6)
        verdict = "warned" if caught else "right" if error <= allowed else "wrong"
        return verdict, error, int(solution.steps)


def hodgkin_huxley(current):
    def f(t, y):
        v, m, h, n = y
        opening = [
            0.1 * (v + 40) / -np.expm1(-(v + 40) / 10),
            0.07 * np.exp(-(v + 65) / 20),
            0.01 * (v + 55) / -np.expm1(-(v + 55) / 10),
        ]
        closing = [
            4 * np.exp(-(v + 65) / 18),
            1 / (1 + np.exp(-(v + 35) / 10)),
            np.exp(-(v + 65) / 80) / 8,
        ]
        ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)
        gates = [a * (1 - x) - b * x for a, b, x in zip(opening, closing, (m, h, n), strict=True)]
        return np.array([current(t, v) - ionic, *gates])

    return f


REST = [-64.9964, 0.052955, 0.595994, 0.317732]


def two_compartments(rate):
    def f(t, y):
        flow = 1.2 * y[0] - 0.4 * y[1]
        return np.array([rate(t) - flow - 30 * y[0] / (5 + y[0]), flow])

    return f


def robertson(t, y):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return np.array([back - slow, slow - back - fast, fast])


def robertson_jacobian(t, y):
    slow, back = np.array([0.04, 0, 0]), 1e4 * np.array([0, y[2], y[1]])
    fast = np.array([0, 6e7 * y[1], 0])
    return np.array([back - slow, slow - back - fast, fast])


def laplacian(n):
    return (n + 1) ** 2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def equilibrium(fast, dtype=float, **options):
    """A ⇌ B at a fast rate, and B → C at rate 1."""
    return Awkward(
        lambda t, y: [-(r := fast * (3 * y[0] - y[1])), r - y[1], y[1]],
        np.array([0.25, 0.75, 0], dtype),
        np.linspace(0, 3, 4),
        options,
        exact=lambda t: [0, 0, 1] + np.exp(-0.75 * t) * [0.25, 0.75, -1],
    )


def clamped(mixing, opens, closes):
    """One mode is held at 1, but for a while; another oscillates. `mixing` turns the axes."""
    Q = linalg.expm(mixing * np.array([[0, 1, 0.5], [-1, 0, 1], [-0.5, -1, 0]]))

    def f(t, y):
        a, b, c = Q.T @ y
        return Q @ [-1e8 * (not opens < t < closes) * (a - 1) + np.cos(t), 3 * c, -3 * b]

    def exact(t):
        free = np.where((opens < t) & (t < closes), np.sin(t) - np.sin(opens), 0)
        return np.hstack([1 + free, np.cos(3 * t), -np.sin(3 * t)]) @ Q.T

    return Awkward(f, Q @ [1, 1, 0], np.linspace(0, 10, 201), exact=exact)


def diode(k):
    """It charges a capacitor until its current ends, and the capacitor then leaks."""

    def charging(t):
        return (5 * k * np.exp(1j * t) / (k + 0.2 + 1j)).imag - 0.6 * k / (k + 0.2)

    end = optimize.brentq(lambda t: 5 * np.sin(t) - 0.6 - charging(t), 1.5, 2, xtol=1e-14)
    return Awkward(
        lambda t, y: k * np.maximum(5 * np.sin(t) - 0.6 - y, 0) - y / 5,
        [charging(1.0)],
        np.array([1.0, 4]),
        exact=lambda t: np.where(t < end, charging(t), charging(end) * np.exp((end - t) / 5)),
    )


def drive(t):
    return np.sin(100 * np.pi * t) * np.exp(-(((t - 6) / 0.5) ** 2))


HEAT, GRID = laplacian(120).tocsr(), np.arange(1, 121) / 121
DAY, HOURS = 86400.0, np.linspace(0, 96, 385)
DOSES = np.add.outer(np.arange(0, 96, 8), [0, 0.5]).ravel()
SEED = np.random.default_rng(0)
KNOTS, LEVELS = np.linspace(0, 10, 41), SEED.standard_normal(41)
WEIGHTS = SEED.standard_normal((2, 16, 16)).astype(np.float32) / 4

EQUATIONS = {
    "a Jacobian that does not hold": {
        "a clamp is released beside an oscillator": clamped(0, 3.33, np.inf),
        "the same, in turned axes": clamped(1, 3.33, np.inf),
        "a clamp opens for a moment": clamped(1, 3.33, 3.52),
        "a nerve after a voltage clamp": Awkward(
            hodgkin_huxley(lambda t, v: -1e6 * (t < 20) * (v + 90)),
            REST,
            np.array([0, 10, 22, 25, 30, 50.0]),
            switches=[20],
        ),
        "a stop from below": Awkward(
            lambda t, y: -1e8 * np.minimum(y - 0.5, 0) - np.cos(t),
            [1.0],
            np.arange(7.0),
            exact=lambda t: np.where(t < 1, 1, np.where(t < 2, 0.5, 1.5 - np.sin(t))),
        ),
        "a bouncing ball": Awkward(
            lambda t, y: [y[1], -9.81 - 1e6 * min(y[0], 0) * (1 - 0.05 * y[1])],
            [1.0, 0],
            np.linspace(0, 2, 9),
            {"rtol": 1e-7},
        ),
        **{f"a diode at rate {k:.0e}": diode(k) for k in (1e3, 1e5, 1e7)},
        "a substrate runs out": Awkward(
            lambda t, y: [-(r := y[0] / (1e-9 + abs(y[0]))) + 0.1, r - y[1]],
            [1.0, 0],
            np.linspace(0, 4, 5),
            {"atol": 1e-12},
        ),
        **{
            f"Robertson, with {name}": Awkward(
                robertson, [1.0, 0, 0], np.array([0, 1, 1e2, 1e4]), {"jac": jac, "atol": 1e-12}
            )
            for name, jac in {
                "a transposed jac": lambda t, y: robertson_jacobian(t, y).T,
                "a jac 20% off": lambda t, y: 1.2 * robertson_jacobian(t, y),
                "a jac a million times too large": lambda t, y: 1e6 * robertson_jacobian(t, y),
                "a jac of zero": np.zeros((3, 3)),
            }.items()
        },
        **{
            f"a front, with {name}": Awkward(
                lambda t, y: HEAT @ y / 100 + 20 * y * (1 - y) - 5 * y.mean() * y,
                np.exp(-100 * (GRID - 0.3) ** 2),
                np.linspace(0, 0.5, 3),
                options | {"rtol": 1e-5},
            )
            for name, options in {
                "only diffusion in jac": {"jac": HEAT / 100},
                "a pattern that lacks the mean": {"jac_sparsity": HEAT},
            }.items()
        },
        **{f"an equilibrium at rate {k:.0e}": equilibrium(k) for k in (1e7, 1e10, 1e13, 1e15)},
        **{
            f"the same in single precision, at {k:.0e}": equilibrium(k, np.float32, rtol=1e-4)
            for k in (1e2, 1e4, 1e7)
        },
    },
    "what f does in time": {
        "infusions every eight hours": Awkward(
            two_compartments(lambda t: 200.0 * (t % 8 < 0.5)), [0.0, 0], HOURS, switches=DOSES
        ),
        "the same, by tstops": Awkward(
            two_compartments(lambda t: 200.0 * (t % 8 <= 0.5)),
            [0.0, 0],
            HOURS[::96],
            {"tstops": DOSES},
            DOSES,
        ),
        "the same, with linear": Awkward(
            lambda t, y: np.array([200.0 * (t % 8 < 0.5), 0]),
            [0.0, 0],
            HOURS,
            {"linear": np.array([[-1.5, 0.4], [1.2, -0.4]])},
            DOSES,
        ),
        "a nerve gets a brief shock": Awkward(
            hodgkin_huxley(lambda t, v: 60.0 * (70 < t < 70.3)),
            REST,
            np.linspace(0, 100, 1001),
            switches=[70, 70.3],
        ),
        "a weak shock, with fixed steps": Awkward(
            hodgkin_huxley(lambda t, v: 1.0 * (5 <= t <= 6)),
            REST,
            np.linspace(0, 20, 5),
            {"step": 0.05},
            [5, 6],
            allowed=1e-3,
        ),
        "a flash, with the clock in the state": Awkward(
            lambda t, y: [1, np.exp(-(((y[0] - 61.3) / 0.1) ** 2)) - 0.01 * y[1]],
            [0.0, 0],
            np.linspace(0, 100, 1001),
            switches=[60, 63],
        ),
        "a small pulse on a daily cycle": Awkward(
            lambda t, y: np.sin(t / 4) + 0.05 * (31 < t < 31.3) - 0.1 * y,
            [0.0],
            np.linspace(0, 48, 481),
            switches=[31, 31.3],
        ),
        "a burst of mains": Awkward(
            lambda t, y: drive(t) + 0 * y,
            [0.0],
            np.array([0, 6.005, 10]),
            {"diagonal": [-50.0], "rtol": 1e-4, "atol": 1e-8},
            np.linspace(4, 8, 200),
        ),
        "a squared sine from rest": Awkward(
            lambda t, y: np.sin(120 * np.pi * t) ** 2 - y,
            [0.0],
            np.array([0, 2.0]),
            {"rtol": 1e-4},
            np.linspace(0, 2, 100),
        ),
        "a table, interpolated": Awkward(
            lambda t, y: 1e3 * (np.interp(t, KNOTS, LEVELS) - y), [0.0], KNOTS + 0.0, {}, KNOTS
        ),
        "a table, held": Awkward(
            lambda t, y: LEVELS[int(t * 4)] - y**3, [0.0], np.linspace(0, 10, 4), {}, KNOTS
        ),
        "a forcing in single precision, with fixed steps": Awkward(
            lambda t, y: 1e3 * (float(np.cos(np.float32(t))) - y),
            [1.0],
            np.array([0, 30.0]),
            {"step": 0.1},
            exact=lambda t: (1e6 * np.cos(t) + 1e3 * np.sin(t) + np.exp(-1e3 * t)) / (1e6 + 1),
        ),
        "a network in single precision": Awkward(
            lambda t, y: WEIGHTS[1] @ np.tanh(WEIGHTS[0] @ y.astype(np.float32)) - y / 10,
            np.linspace(-1, 1, 16),
            np.linspace(0, 10, 3),
        ),
    },
    "clocks and units": {
        "a daily cycle on a Unix clock, in single precision": Awkward(
            lambda t, y: (np.sin(2 * np.pi * (t - 1.7e9) / DAY) - y) / 600,
            np.float32([0]),
            1.7e9 + np.linspace(0, DAY, 25),
            switches=[1.7e9 + 1],
        ),
        "molecules from a late source": Awkward(
            lambda t, y: 1e23 * (t >= 1e7) - 1e3 * y,
            [0.0],
            np.array([0, 1e7 + 1e-3, 2e7]),
            exact=lambda t: -1e20 * np.expm1(-1e3 * np.maximum(t - 1e7, 0)),
        ),
        "a square root from zero, late": Awkward(
            lambda t, y: 1 / (2 * y),
            [1e-20],
            np.array([1e6, 1e6 + 1]),
            exact=lambda t: np.sqrt(t - 1e6 + 1e-40),
        ),
        **{
            f"heat in single precision, in units of {second:.0e} s": Awkward(
                lambda t, y, second=second: (1e10 * np.sin(np.pi * GRID) - y) / second,
                np.zeros(120, np.float32),
                np.linspace(0, second, 4),
                {"linear": (HEAT / (100 * second)).astype(np.float32), "rtol": 1e-4, "atol": 1e4},
            )
            for second in (1e-12, 1e13)
        },
        "large beside small, in single precision": Awkward(
            lambda t, y: -y * y / np.float32([1e15, 1e-4]),
            np.float32([1e15, 1e-4]),
            np.linspace(0, 5, 3),
            exact=lambda t: [1e15, 1e-4] / (1 + t),
        ),
        "Burgers in single precision": Awkward(
            lambda t, y: (np.roll(y, 1) ** 2 - np.roll(y, -1) ** 2) * 30,
            np.float32(np.sin(2 * np.pi * GRID) + 0.3),
            np.linspace(0, 0.3, 3),
            {"linear": (HEAT / 50).astype(np.float32)},
        ),
        "Robertson in single precision": Awkward(
            robertson,
            np.float32([1, 0, 0]),
            np.array([0, 1, 1e4, 1e7]),
            {"rtol": 1e-4, "atol": 1e-12},
        ),
    },
}


def survey() -> tuple[list[str], dict]:
    rows, totals = [], []
    for kind, equations in EQUATIONS.items():
        verdicts: Counter[str] = Counter()
        for name, equation in progress(equations.items(), kind):
            verdict, error, steps = equation.outcome()
            rows.append([name, verdict, f"{error:.0e}", steps])
            verdicts[verdict] += 1
        totals.append([kind, *(verdicts[x] for x in ("right", "warned", "wrong"))])
    return [
        table("Awkward equations.", ["equation", "outcome", "error", "steps"], rows),
        table("The same, by kind.", ["kind", "right", "warned of", "wrong in silence"], totals),
    ], {}
