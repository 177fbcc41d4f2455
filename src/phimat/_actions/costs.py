"""What work costs, in the seconds of a nominal CPU core. Only the ratios choose a route."""

import math

CALL = 2e-6  # to start one array operation from Python
STREAM = 8e-10  # for each entry of a pass over a vector or a sparse matrix
MULTIPLY_ADD = 6e-11  # in a product of dense matrices
STAKE = 0.1  # the share of the cheapest estimate that is first staked on a gamble

# Where no other route is left, an iteration gets this long, or else this many products.
PATIENCE = 300.0
_PRODUCTS_AT_ANY_SIZE = 100_000
_MOST_PRODUCTS = 2_000_000
# A route whose pace is unknown gets this long, or else this many times its estimate.
_TRIAL, _TRIAL_FACTOR = 30.0, 4.0


def passes(count: float, entries: float) -> float:
    return count * (CALL + STREAM * entries)


def dense_product(n: int, columns: float) -> float:
    """With few columns, the time goes to reading the matrix."""
    return CALL + n * n * (STREAM / 2 + MULTIPLY_ADD * columns)


def exponential(n: int, norm: float) -> float:
    """About eight products for the approximant, one for each doubling, and their bookkeeping."""
    return (8 + math.log2(1 + norm)) * (dense_product(n, n) + passes(5, n * n))


def iteration_limit(each: float) -> float:
    """The most work for an iteration, if a product and what goes with it cost `each`."""
    return min(_MOST_PRODUCTS * each, max(PATIENCE, _PRODUCTS_AT_ANY_SIZE * each))


def limit(estimate: float) -> float:
    return max(_TRIAL, _TRIAL_FACTOR * estimate)
