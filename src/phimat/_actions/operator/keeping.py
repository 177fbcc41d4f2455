"""Keeping what has been found out about a matrix, on the matrix."""

import itertools
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from phimat_backends import Array, Backend

Finder = TypeVar("Finder", bound=Callable[..., Any])
_clock = itertools.count()


class Place(NamedTuple):
    """Where arrays live, as a key."""

    backend: Backend
    dtype: Any
    device: Any

    @classmethod
    def of(cls, backend: Backend, x: Array) -> "Place":
        return cls(backend, x.dtype, backend.device(x))

    def sample(self) -> Array:
        return self.backend.xp.zeros(1, dtype=self.dtype, device=self.device)


def kept(count: int) -> Callable[[Finder], Finder]:
    """Keep the values that were last used, in the first argument.

    The function must depend on its arguments alone, so that a result does not depend on earlier
    calls. Then threads need no lock: at worst two of them find the same thing.
    """

    def decorate(find: Finder) -> Finder:
        @wraps(find)
        def recall(owner: Any, *key: Hashable) -> Any:
            shelf = owner.__dict__.setdefault("shelves", {}).setdefault(find, {})
            if (entry := shelf.get(key)) is None:
                by_age = sorted(shelf.copy().items(), key=lambda item: -item[1][0])
                while len(by_age) >= count:  # room is made first, since factors are large
                    shelf.pop(by_age.pop()[0], None)
                entry = shelf[key] = [0, find(owner, *key)]
            entry[0] = next(_clock)
            return entry[1]

        return cast(Finder, recall)

    return decorate
