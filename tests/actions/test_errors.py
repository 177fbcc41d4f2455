"""Each documented error, from each method that can meet it; and arguments that read two ways."""

import numpy as np
import pytest
from scipy import linalg, sparse

from phimat import expm_multiply, phi_multiply, prepare
from phimat._actions import selection


def band(n, *values):
    return sparse.diags_array(np.multiply(values, 1.0), offsets=[-1, 0, 1], shape=(n, n)).tocsr()


GROWING = {
    "identity": (0, 1, 0),
    "nearly diagonal": (1e-3, 1, 1e-3),
    "rates": (1, 0, 1),
    "symmetric": (-1, 1, -1),
    "waves": (1, 1, -1),
    "complex": (1j, 1 + 1j, 1j),
    "triangular": (0, 1, 1),
}
FORMS = {
    "sparse": lambda A: A,
    "function": lambda A: A.dot,
    "mass": lambda A: prepare(-A, mass=-sparse.eye_array(A.shape[0])),
}


@pytest.mark.parametrize("name", GROWING)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("t", "p"), [(800.0, 0), (1e30, 2)])
def test_a_solution_that_overflows(name, form, t, p):
    with pytest.raises(OverflowError, match="the solution overflows"):
        phi_multiply(FORMS[form](band(6, *GROWING[name])), np.ones((p + 1, 6)), t)


@pytest.mark.parametrize(
    ("method", "A"),
    [
        ("taylor", band(200, 0, 800, 0)),
        ("taylor", band(200, 1, 800, 1)),
        ("chebyshev", band(200, -1, 800, -1)),
        ("krylov", band(200, -1, 800, -2)),
        ("exponentials", band(20, -1, 800, -2)),
        ("shift-invert", band(200, 1e7, 800 - 2e7 * np.cos(np.pi / 201), 1e7)),
        ("pade", band(200, -1e3, 1e9, -1e3)),
        ("blocks", sparse.kron(sparse.eye_array(9), [[800, 1e6], [-1e6, 800]])),
    ],
)
def test_each_method_alone_reports_an_overflow(monkeypatch, method, A):
    best = selection.best

    def alone(problem, candidates):
        return best(problem, [x for x in candidates if x.name == method][-1:])

    monkeypatch.setattr(selection, "best", alone)
    with pytest.raises(OverflowError, match="the solution overflows"):
        expm_multiply(A, np.ones(A.shape[0]))


@pytest.mark.parametrize(("rate", "size"), [(700, 1.0), (-800, 1e300), (-1e5, 1.0)])
def test_a_multiple_of_the_identity_near_the_ends_of_the_range(rate, size):
    u = phi_multiply(band(200, 0, rate, 0), np.full(200, size))
    np.testing.assert_allclose(u, np.exp(rate + np.log(size)), 1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("t", [0.1, 1e4])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite(form, t, bad):
    A, v = band(6, 1, -2, 1), np.ones(6)
    for B, w, time in (
        (band(6, 1, bad, 1), v, t),
        (A, v * bad, t),
        (A, [v, v * bad], t),
        (A, v, bad),
    ):
        with pytest.raises(ValueError, match="NaN"):
            phi_multiply(FORMS[form](B), w, time)


@pytest.mark.parametrize("rows", [2, 12])
@pytest.mark.parametrize("A", [np.negative, prepare(np.negative)], ids=["plain", "prepared"])
@pytest.mark.filterwarnings("error")
def test_a_short_column_beside_a_function(A, rows):
    w = np.ones((rows, 1))
    with pytest.warns(UserWarning, match=r"pass w\[:, 0\]; if the rows are meant, pass list\(w\)"):
        as_terms = phi_multiply(A, w)
    np.testing.assert_array_equal(as_terms, phi_multiply(A, list(w)))
    np.testing.assert_allclose(phi_multiply(A, w[:, 0]), np.exp(-w[:, 0]))
    for several in [w, None, w], np.stack([w, w]):
        with pytest.warns(UserWarning, match=r"pass w\[j\]\[:, 0\]"):
            phi_multiply(A, several)
    np.testing.assert_allclose(phi_multiply(A, [w[:, None]])[:, 0], np.exp(-w))


@pytest.mark.filterwarnings("error")
def test_a_column_of_lists_beside_a_function():
    with pytest.warns(UserWarning, match="rows are taken as"):
        u = phi_multiply(lambda v: -v, [[1.0], [1.0]])
    np.testing.assert_allclose(u, [1.0])


def test_a_column_that_reads_one_way():
    A, w = band(5, 1, -2, 1), np.ones((5, 1))
    np.testing.assert_allclose(expm_multiply(A.dot, w), linalg.expm(A.toarray()) @ w)
    np.testing.assert_allclose(phi_multiply(A, w), linalg.expm(A.toarray()) @ w)
    np.testing.assert_allclose(phi_multiply(np.negative, w[:1]), np.exp(-1))
