"""`integrate` against its peers, with work–precision plots: python -m bench.stiff [PART …]."""

import argparse

from bench.report import RESULTS, machine, publish
from bench.timing import apart

from . import awkward, fields, small
from .precision import plot
from .problems import CASES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="numpy, jax, sparse, stiffer, diagonal, awkward")
    parser.add_argument("--full", action="store_true", help="more problems and tolerances")
    arguments = parser.parse_args()
    parts = {
        "numpy": (small.alone, arguments.full),
        "jax": (small.batched, list(CASES) if arguments.full else ["van_der_pol", "hires"]),
        "sparse": (fields.allen_cahn, arguments.full),
        "stiffer": (fields.allen_cahn, False, 0.3),
        "diagonal": (fields.kuramoto_sivashinsky, arguments.full),
        "awkward": (awkward.survey,),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    sections, panels = [machine("numpy", "scipy", "jax", "diffrax", "rkstiff") + "\n"], {}
    for name in arguments.parts or [name for name in parts if arguments.full or name != "stiffer"]:
        tables, curves = apart(*parts[name])
        sections, panels = sections + tables, panels | curves
    publish("stiff", sections)
    if panels:
        plot(panels).savefig(RESULTS / "work_precision.png", dpi=80)


if __name__ == "__main__":
    main()
