"""`gramian` against Van Loan's block exponential: time through each peer, and errors."""

import argparse
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from phimat import gramian

from .families import FAMILIES, gramians
from .oracle import error, exact_gramian, one_norm, unit_roundoff
from .report import RESULTS, machine, progress, publish, table
from .speed.libraries import load
from .timing import best_time, process

# The batch's shape, n, the dtype and the 1-norm; a batch's norms rise to it from 0.1.
_CASES = [
    ((), 6, "float64", 20),
    ((), 6, "float64", 0.1),
    ((), 30, "float64", 20),
    ((), 200, "float64", 20),
    ((), 200, "float64", 0.1),
    ((10000,), 4, "float64", 30),
    ((10000,), 4, "float32", 30),
]
_PEERS = {"numpy": "SciPy", "torch": "PyTorch", "jax": "JAX"}


def _block(A, Q):
    return np.block([[-A, Q], [np.zeros_like(A), A.conj().mT]])


def _van_loan(expm, block):
    """The Gramian from exp([[−A, Q], [0, Aᴴ]]): IEEE Trans. Automat. Control 23 (1978)."""
    F, n = expm(block), block.shape[-1] // 2
    return F[..., n:, n:].conj().mT @ F[..., :n, n:]


def _seconds(name, ours, case, patience):
    """A call's time. The peers are given their block ready made."""
    batch, n, dtype, norm = case
    library, rng = load(name, "cpu"), np.random.default_rng(0)
    A, B = rng.standard_normal((2, *batch, n, n))
    A *= ((np.geomspace(0.1, norm, *batch) if batch else norm) / one_norm(A))[..., None, None]
    Q = B @ B.mT
    A, Q = A.astype(dtype), (Q / one_norm(Q)[..., None, None]).astype(dtype)
    call = library.finished(gramian if ours else lambda block: _van_loan(library.expm, block))
    args = [library.array(x) for x in ((A, Q) if ours else (_block(A, Q),))]
    call(*args)
    return best_time(lambda: call(*args), patience)


def speed(cases, names, patience):
    rows = []
    with ExitStack() as stack:
        pools = {(x, ours): stack.enter_context(process()) for ours in (0, 1) for x in names}
        for case in progress(cases, "speed"):
            times = [
                pool.submit(_seconds, *key, case, patience).result() for key, pool in pools.items()
            ]
            theirs, ours = times[: len(names)], times[len(names) :]
            batch, n, dtype, norm = case
            label = "".join(f"{k} of " for k in batch) + f"n = {n}, {dtype}, norm {norm}"
            ratios = (f"{min(theirs) / x:.2f}" for x in ours)
            rows.append([label, *(f"{x * 1e6:.1f}" for x in times), *ratios])
    header = ["case", *(_PEERS[x] for x in names), *(f"ours, {x}" for x in names)]
    caption = "Microseconds, and the fastest peer's time over ours:"
    return table(caption, [*header, *(f"ratio, {x}" for x in names)], rows)


def _errors(A, Q, G):
    with np.errstate(all="ignore"):
        results = gramian(A, Q), _van_loan(load("numpy", "cpu").expm, _block(A, Q))
        return [np.nan_to_num(error(X, G), nan=np.inf, posinf=np.inf) for X in results]


def accuracy(families, orders, count):
    rows = []
    for family in progress(families, "families"):
        worst = []
        for single in False, True:
            samples = [gramians(family, single, n, count) for n in orders]
            units = [
                _errors(A, Q, G) / kappa / unit_roundoff(A.dtype) for A, Q, G, kappa in samples
            ]
            worst += [f"{x:.2g}" for x in np.max(units, axis=(0, 2))]
        rows.append([family, *worst])
    caption = f"The worst error in units of max(κ, 1)·u, of {count} at each order in {orders}:"
    return table(caption, ["family", "ours", "Van Loan", "ours, single", "Van Loan, single"], rows)


def stiffness():
    rows = []
    for rate in 10, 30, 50, 1e3, 1e6:
        A, Q = np.array([[0.0, 1.0], [-rate, -rate - 1]]), np.diag([0.0, 1.0])
        rows.append([f"{rate:g}", *(f"{x:.0e}" for x in _errors(A, Q, exact_gramian(A, Q)))])
    return table("The error for A = [[0, 1], [−λ, −λ − 1]]:", ["λ", "ours", "Van Loan"], rows)


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m bench.gramian", description=__doc__)
    parser.add_argument("--only", choices=["speed", "errors"])
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    args = parser.parse_args(argv)
    sections = [machine("phimat", "numpy", "scipy", "torch", "jax") + "\n"]
    if args.only != "errors":
        chosen = (_CASES[:1], ["numpy"], 0) if args.quick else (_CASES, list(_PEERS), 1.0)
        sections.append(speed(*chosen))
    if args.only != "speed":
        chosen = (FAMILIES[:1], (2,), 3) if args.quick else (FAMILIES, (2, 3, 6), 24)
        sections += [accuracy(*chosen), stiffness()]
    publish("gramian", sections, args.out)


if __name__ == "__main__":
    main()
