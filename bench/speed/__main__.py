"""Time phimat beside the exponentials of SciPy, PyTorch and JAX on the augmented matrix."""

import argparse
import math
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from itertools import product
from pathlib import Path

from bench.report import RESULTS, machine, publish
from bench.timing import process

from . import summary, worker
from .cases import LARGE, QUICK, SUITES

_LIBRARIES = {"cpu": ("numpy", "torch", "jax"), "cuda": ("cupy", "torch", "jax")}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("--device", choices=_LIBRARIES, default="cpu")
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES, help="some suites")
    parser.add_argument("--libraries", nargs="+", choices=("numpy", "cupy", "torch", "jax"))
    parser.add_argument("--method", choices=("auto", "pade"), default="auto")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each code gets")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="two tiny cases")
    size.add_argument("--large", action="store_true", help="n = 2500 alone")
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    libraries = args.libraries or [name for name in _LIBRARIES[args.device] if find_spec(name)]
    suites = QUICK if args.quick else {name: SUITES[name] for name in args.only}
    suites = {"large": [LARGE]} if args.large else suites
    patience = 0.01 if args.quick else 0.3

    times: dict[str, summary.Times] = {suite: {} for suite in suites}
    with ExitStack() as stack:
        # SciPy's BLAS is not NumPy's, so even those two are kept apart.
        pools = {key: stack.enter_context(process()) for key in product(libraries, (False, True))}
        for suite, case in [(name, case) for name, cases in suites.items() for case in cases]:
            names = [name for name in libraries if not case.gradient or name in ("torch", "jax")]
            print(f"{suite}: {case}", file=sys.stderr)
            expected, row = case.expected(), {}
            # Taking turns spreads the machine's slow spells over all the codes.
            for _, name, code in product(range(args.rounds), names, ("peer", args.method)):
                time.sleep(patience / 2)  # idle threads spin for a while
                job = worker.measure, name, args.device, code, case, expected, patience
                key = name, code == "peer"
                row[key] = min(pools[key].submit(*job).result(), row.get(key, math.inf))
            if row:
                times[suite][case] = row

    packages = dict.fromkeys(["phimat", "numpy", "scipy", *set(libraries) - {"cupy"}])
    sections = [f"{machine(*packages)} Device: {args.device}.\n"]
    sections += [summary.tabulate(name, rows) for name, rows in times.items() if rows]
    name = "speed-large" if args.large else "speed"
    publish(name, sections, args.out)
    everything = {case: row for rows in times.values() for case, row in rows.items()}
    summary.plot(everything, args.out / f"{name}.png")


if __name__ == "__main__":
    main()
