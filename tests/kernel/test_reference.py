"""The paper's matrices, with exact answers and the authors' results.

They are other people's data, so they are read from ../shared/reference where that exists.
"""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

from bench.oracle import error
from bench.paper import methods, problems
from phimat import phi, phi_cond, plan

FOLDER = Path(__file__).parents[3] / "shared" / "reference"
U = 2.0**-53

pytestmark = pytest.mark.skipif(not FOLDER.exists(), reason=f"{FOLDER} is absent")


@cache
def matrices():
    return {
        f"{group}/{problem.name}": problem
        for group in ("set1", "set2")
        for problem in problems.load(FOLDER / "matrices.npz", group)
    }


def peers(method):
    with (FOLDER / "peers.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == method]
    return [(matrices()[row["matrix"]], int(row["p"]), row) for row in rows]


@cache
def errors(lib, group, p, method):
    """The plain errors and the multiples of max(κ, 1)·u, by matrix and index."""
    chosen = [x for name, x in matrices().items() if name.startswith(group)]
    plain = [error(lib.call(phi, x.A, range(p + 1), method=method), x.phi[: p + 1]) for x in chosen]
    return np.array(plain), plain / np.maximum([x.cond[: p + 1] for x in chosen], 1) / U


def test_pade_plans_as_the_authors_do():
    rows = peers("phi_funm")
    found = [np.array(plan(x.A, p, method="pade")) for x, p, _ in rows]
    theirs = [[float(row[field]) for field in ("degree", "scaling", "cost")] for *_, row in rows]
    assert len(rows) == 331
    np.testing.assert_allclose(found, theirs, atol=0.005)


@pytest.mark.parametrize(("method", "bound"), [("auto", 10), ("pade", 100)])
def test_all_matrices_are_stable(lib, method, bound):
    units = np.concatenate([errors(lib, group, 4, method)[1] for group in ("set1", "set2")])
    assert len(units) == 113
    assert units.max() < bound


def test_auto_beats_the_published_algorithm(lib):
    # JAX needs a minute to compile these shapes for each p.
    means = {4: 9e-16} if lib.name == "jax" else {1: 1.3e-15, 4: 9e-16, 10: 6.6e-16}
    for p, mean in means.items():
        plain, units = errors(lib, "set1", p, "auto")
        assert units.max() < 10
        assert np.exp(np.log(np.maximum(plain, U / 2)).mean()) < mean


@pytest.mark.parametrize("p", [0, 1, 4, 10])
def test_never_far_worse_than_scipy(p):
    for name, x in matrices().items():
        theirs = max(error(scipy.linalg.expm(x.A), x.phi[0]), U)
        assert error(phi(x.A, range(p + 1))[0], x.phi[0]) < 100 * theirs, name


def test_condition_numbers():
    # The file's are in the Frobenius norm, which is within a factor n or so of the 1-norm.
    ratios = []
    for x in matrices().values():
        if 0 < x.cond[0] < 1e14:
            ratios.append(phi_cond(x.A, [0, 1, 4]) / x.cond[[0, 1, 4]])
            assert (np.abs(np.log(ratios[-1])) < np.log(3 * len(x.A) ** 1.5)).all(), x.name
    assert 0.5 < np.median(ratios) < 4


@pytest.mark.parametrize("method", ["phipade_dft", "phipade_opt", "expm_blktri"])
def test_baselines_behave_as_the_published_codes(method):
    ratios = []
    for x, p, row in peers(method):
        if row["cost"]:
            assert methods.COSTS[method](x.A, p) == pytest.approx(float(row["cost"]), abs=0.005)
        ours, theirs = methods.errors(method, x, p)[p], float(row[f"error_{p}"])
        ratios.append(np.log10(max(ours, U) / max(theirs, U)))
    assert abs(np.median(ratios)) < 0.15
    assert np.mean(np.abs(ratios) < 1) > 0.95
