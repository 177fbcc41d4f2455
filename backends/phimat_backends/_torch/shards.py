"""DTensor: each process works on its own part of the batch, and the result stays where it is."""

import sys
from collections.abc import Callable
from typing import Any

import torch

from phimat_backends._interface.engine import Array, Arrays

_MODULE = "torch.distributed.tensor"  # slow to import, and loaded by whoever has such a tensor


def mesh_of(tensors: Arrays) -> Any:
    """The mesh of the first DTensor; None if there is none."""
    if _MODULE in sys.modules:
        kind = getattr(sys.modules[_MODULE], "DTensor", ())
        for x in tensors:
            if isinstance(x, kind):
                return x.device_mesh
    return None


def replicated(x: Array, mesh: Any) -> Array:
    """x on the mesh. An ordinary tensor is taken to be the same in all processes."""
    library = sys.modules[_MODULE]
    if isinstance(x, library.DTensor):
        return x
    return library.DTensor.from_local(x, mesh, [library.Replicate()] * mesh.ndim, run_check=False)


def run(function: Callable[..., Any], mesh: Any, operands: Arrays) -> Any:
    """`Runner.locally`. Only what is split across its matrices is gathered."""
    library = sys.modules[_MODULE]
    operands = tuple([replicated(x, mesh) for x in operands])
    batch = torch.broadcast_shapes(*[x.shape[1:-2] for x in operands])
    whole = library.Replicate()

    def splits_batch(x: Array, place: Any) -> bool:
        is_shard = type(place) is library.Shard
        return (
            is_shard and 0 < place.dim <= len(batch) and x.shape[place.dim] == batch[place.dim - 1]
        )

    places = [
        next((x.placements[i] for x in operands if splits_batch(x, x.placements[i])), whole)
        for i in range(mesh.ndim)
    ]

    def local(x: Array) -> Array:
        # What is broadcast along a split axis stays whole, and its gradient is a sum.
        shared = [place != whole and not splits_batch(x, place) for place in places]
        own = [whole if flag else place for flag, place in zip(shared, places, strict=True)]
        sums = [
            library.Partial() if flag else place for flag, place in zip(shared, places, strict=True)
        ]
        return x.redistribute(mesh, own).to_local(grad_placements=sums)

    def spread(x: Array) -> Array:
        like = torch.empty((x.shape[0], *batch, *x.shape[-2:]), device="meta")
        return library.DTensor.from_local(
            x.contiguous(), mesh, places, run_check=False, shape=like.shape, stride=like.stride()
        )

    result = function(*map(local, operands))
    return [spread(x) for x in result] if isinstance(result, list) else spread(result)
