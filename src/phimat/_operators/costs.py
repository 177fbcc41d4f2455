"""What work costs, and how much of it a method may do.

Costs are in the seconds of a nominal CPU core, and only their ratios choose a method. No clock is
read, so a call takes the same course on every machine and under any load.
"""

import math

CALL = 2e-6  # to start one array operation from Python
STREAM = 8e-10  # for each entry of a pass over a vector or a sparse matrix
MULTIPLY_ADD = 6e-11  # in a product of dense matrices

# Where no other method is left, an iteration gets five minutes. A large problem may take longer,
# for as many products as a small one would finish in seconds; and none takes millions.
PATIENCE = 300.0
_PRODUCTS_AT_ANY_SIZE = 100_000
_MOST_PRODUCTS = 2_000_000
_UNTIL_PROGRESS = 30.0  # what a method gets whose convergence is not known beforehand
OVERRUN = 4.0  # estimates are seldom short by more than this factor
TRIAL_SHARE = 0.1  # of the cheapest estimate: what a method that may be far better gets first


class MethodFailed(Exception):
    """A method cannot solve this problem. The message says why."""


class OutOfBudget(MethodFailed):
    """It might have, with more work."""


class Budget:
    """The work that a method may still do."""

    def __init__(self, seconds: float, reserve: float = 0.0) -> None:
        self.left, self.reserve = seconds, reserve

    def draw_reserve(self) -> None:
        """For a method that has seen its results begin to converge."""
        self.left, self.reserve = self.left + self.reserve, 0.0

    def spend(self, seconds: float) -> None:
        self.require(seconds)
        self.left -= seconds

    def require(self, seconds: float) -> None:
        if seconds > self.left:
            raise OutOfBudget("its steps do not converge within the work allowed")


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


def work_limit(estimate: float) -> float:
    """The most work for a method that may never converge."""
    return max(_UNTIL_PROGRESS, OVERRUN * estimate)
