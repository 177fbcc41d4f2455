"""An operation as JAX's transformations see it: one primitive, with a rule for each.

A while loop has no reverse mode, and custom_vjp forbids forward mode. A primitive whose
derivative and transpose are the same primitive again has both, to every order.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from phimat_backends._interface import Backend
from phimat_backends._interface.engine import Apply, Array, Arrays
from phimat_backends._interface.operation import Composite, Operation, apply_mapped

from . import private

_primitive = Primitive("phimat")
_backend: Backend


def serve(backend: Backend) -> None:
    """Name the adapter for users' arrays, in which whole calls are expanded."""
    global _backend
    _backend = backend


def register(choose: Callable[[Any], Apply], platform: str | None = None) -> None:
    """Lower the primitive to the function that `choose` gives for the lowering's context."""

    def lowering(context: Any, *operands: Any, operation: Operation) -> Any:
        # XLA fuses an entrywise kernel with its neighbours, which no tuning for a platform beats.
        run = partial(Backend.apply, _backend) if operation.entrywise else choose(context)
        compute = partial(_on_any_mesh, partial(run, operation))
        return mlir.lower_fun(compute, multiple_results=False)(context, *operands)

    mlir.register_lowering(_primitive, lowering, platform)


def _on_any_mesh(compute: Callable[..., Array], *operands: Array) -> Array:
    sharding = jax.typeof(operands[0]).sharding
    if not (axes := sharding.mesh.explicit_axes):
        return compute(*operands)
    # The kernel's constants and temporaries name no sharding, so the compiler picks theirs.
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        return jax.sharding.auto_axes(compute, axes=axes, out_sharding=sharding)(*operands)


def apply(operation: Operation, *operands: Array) -> Array:
    return _primitive.bind(*_placed_alike(operands), operation=operation)


def _placed_alike(operands: Arrays) -> Arrays:
    """The operands, split over devices in one way and along batch axes only."""
    types = [jax.typeof(x) for x in operands]
    each = [private.varying_axes(t) for t in types]
    if varying := frozenset().union(*each):  # inside shard_map
        operands = tuple(
            jax.lax.pcast(x, tuple(varying - own), to="varying")
            for x, own in zip(operands, each, strict=True)
        )
    split = [t.sharding for t in types if any(t.sharding.spec)]  # on an explicit mesh
    if not split:
        return operands
    batch = max((tuple(s.spec)[1:-2] for s in split), key=lambda axes: sum(map(bool, axes)))
    sharding = split[0].update(spec=PartitionSpec(None, *batch, None, None))
    concrete = (x for x in operands if not private.is_tracer(x))
    mesh = next((x.sharding.mesh for x in concrete if any(jax.typeof(x).sharding.spec)), None)
    return jax.sharding.reshard(operands, sharding if mesh is None else sharding.update(mesh=mesh))


@contextmanager
def settings() -> Iterator[None]:
    """What the kernel relies on, whatever the user has configured."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@_primitive.def_impl
def _eager(*operands: Array, operation: Operation) -> Array:
    with jax.disable_jit(False):
        return _compiled(*operands, operation=operation)


@partial(jax.jit, static_argnames="operation")
def _compiled(*operands: Array, operation: Operation) -> Array:
    return _primitive.bind(*operands, operation=operation)


@_primitive.def_abstract_eval
def _result(*operands: Any, operation: Operation) -> Any:
    return operands[0].update(shape=operation.shape(*[x.shape for x in operands]), weak_type=False)


@partial(jax.jit, static_argnames=("operation", "unshared"))  # one dispatch, if called eagerly
def _expanded(operation: Composite, *operands: Array, unshared: bool = False) -> Array:
    with settings():
        return operation.expand(_backend, *operands, unshared=unshared)


def _varied(operation: Composite, operands: Arrays, varied: dict[int, Array]) -> Array:
    """The expansion, as a function of some of the operands."""
    # A vmap may still follow. But gradients in the matrix take a pass for each vector in any case.
    arguments = (varied.get(i, x) for i, x in enumerate(operands))
    return _expanded(operation, *arguments, unshared=0 in varied)


def _jvp(operands: Arrays, directions: Arrays, *, operation: Operation) -> tuple[Array, Array]:
    moving = {i: x for i, x in enumerate(directions) if not isinstance(x, ad.Zero)}
    if isinstance(operation, Composite):
        start = {i: operands[i] for i in moving}
        return jax.jvp(partial(_varied, operation, operands), (start,), (moving,))
    result = apply(operation, *operands)
    known = (*operands, result) if operation.saves_result else tuple(operands)
    with settings():
        first, *rest = (operation.tangent(apply, i, known, x) for i, x in moving.items())
    return result, sum(rest, first)


def _transpose(weight: Array, *operands: Array, operation: Operation) -> list[Array]:
    linear = {i: x for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    if isinstance(operation, Composite) and not isinstance(weight, ad.Zero):
        zeros = {i: ad.instantiate_zeros(ad.Zero(x.aval)) for i, x in linear.items()}
        (found,) = jax.vjp(partial(_varied, operation, operands), zeros)[1](weight)
        return [found.get(i) for i in range(len(operands))]
    return [
        operation.cotangent(apply, i, operands, weight)
        if i in linear and not isinstance(weight, ad.Zero)
        else None
        for i in range(len(operands))
    ]


def _batch(operands: Arrays, axes: Arrays, *, operation: Operation) -> tuple[Array, int]:
    if isinstance(operation, Composite) and axes[0] is None:
        return jax.vmap(partial(_expanded, operation), tuple(axes))(*operands), 0
    whole = not any(any(jax.typeof(x).sharding.spec) for x in operands)  # columns are not split
    return apply_mapped(apply, jnp, operation, operands, axes, columns=whole)


ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
