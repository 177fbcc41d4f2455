"""The benchmarks run, and their baselines and exact answers are right. Nothing here is timed."""

import numpy as np
import pytest

from bench import oracle
from bench.families import draw
from bench.paper import __main__ as paper
from bench.paper.methods import METHODS
from bench.speed import __main__ as speed


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["gaussian", "skew-Hermitian", "triangular", "markov"])
def test_baselines(rng, method, family):
    for norm in 0.01, 3, 60, *[1e4] * (family == "markov"):
        A = draw(family, rng, 5, norm)
        worst = oracle.error(METHODS[method](A, 4), oracle.phis(A, 4)).max()
        assert worst < (1e-5 if method == "phipade_dft" else 1e-14 * max(norm, 10))


def test_the_routes_to_an_exact_answer_agree(rng):
    A = draw("damped complex", rng, 4, 30)
    for route in oracle.phis_by_series, oracle.phis_by_solves:
        assert oracle.error(route(A, 5), oracle.phis(A, 5)).max() < 2.0**-53
    assert oracle.scalar_phi(-30.0, 2) == oracle.phis(np.array([[-30.0]]), 2)[2, 0, 0]


def test_experiments(tmp_path):
    paper.main(["--quick", "--out", str(tmp_path)])
    assert {path.stem for path in tmp_path.glob("*.md")} == set(paper.EXPERIMENTS)
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_speed(tmp_path):
    speed.main(["--quick", "--rounds", "1", "--libraries", "numpy", "--out", str(tmp_path)])
    assert "n = 6, float64, p = 1" in (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert (tmp_path / "speed.png").exists()
