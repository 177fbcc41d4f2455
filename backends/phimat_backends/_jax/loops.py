"""Loops of unknown length that JAX can compile, map and differentiate in either mode.

A while loop has no reverse mode. So derivatives come from the same passes in nested scans, each
level of which is computed again on the way back, and skipped once the loop has ended.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from phimat_backends._interface.engine import Array, Operator, Tree
from phimat_backends._interface.loops import Advance, Carry, Loops, Show

from . import private

_LONGEST_SCAN = 48  # each level keeps this many states at most; 100,000 passes take three levels


class JaxLoops(Loops):
    compiles_loops = True

    def iterate(self, advance: Advance[Carry], state: Carry, most: int, show: Show | None) -> Carry:
        # A derivative rule sees only arguments, so what `advance` closes over must become one.
        state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), state)  # no weak types
        state = _varying_alike(state)
        traced, shapes = jax.make_jaxpr(
            lambda state, mask: _varying_alike(advance(state, mask)), return_shape=True
        )(state, state.met_nan)
        jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

        def closed(constants: list[Array], state: Carry, mask: Array) -> Carry:
            run = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))
            return structure.unflatten(run(*jax.tree.leaves(state), mask))

        loop = jax.custom_jvp(partial(_while, closed, most, show))
        loop.defjvp(partial(_jvp, partial(_scans, closed, most)), symbolic_zeros=True)
        return loop(list(traced.consts), state)

    def derivatives(self, function: Operator, x: Array, directions: Array) -> Array | None:
        try:
            directions = jnp.broadcast_to(directions, (len(directions), *x.shape))
            return jax.vmap(lambda direction: jax.jvp(function, (x,), (direction,))[1])(directions)
        except (TypeError, ValueError, NotImplementedError):  # a callback, or a custom_vjp
            return None

    def if_anywhere(self, mask: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        x = _varying_alike(x, mask)
        return lax.cond(_anywhere(mask), lambda x: _varying_alike(function(x), x), lambda x: x, x)

    def while_anywhere(
        self, condition: Callable[[Tree], Array], function: Callable[[Tree], Tree], x: Tree
    ) -> Tree:
        return lax.while_loop(
            lambda x: _anywhere(condition(x)),
            lambda x: _varying_alike(function(x), x),
            _varying_alike(x),
        )

    def with_derivative_of(self, value: Array, other: Array) -> Array:
        return lax.stop_gradient(value) + _zero_with_derivative_of(other)

    def add_at(self, rows: Array, index: Array, values: Array) -> Array:
        places = (index.ravel(), jnp.arange(index.size)) if index.ndim else index
        return rows.at[places].add(values, mode="drop", unique_indices=True)

    def scan(
        self, function: Callable[[Tree, Any], tuple[Tree, Array]], carry: Tree, rows: Any
    ) -> Array:
        return lax.scan(
            jax.checkpoint(function, prevent_cse=False), _varying_alike(carry, rows), rows
        )[1]


@jax.custom_jvp
def _zero_with_derivative_of(x: Array) -> Array:
    """Unlike x − stop_gradient(x), it lets the compiler drop x where no derivative is taken."""
    return jnp.zeros_like(x)


_zero_with_derivative_of.defjvp(lambda x, tangent: (_zero_with_derivative_of(*x), *tangent))


@jax.custom_batching.custom_vmap
def _anywhere(mask: Array) -> Array:
    """It looks along mapped axes too: a mapped condition would have both branches run."""
    return jnp.any(mask)


_anywhere.def_vmap(lambda size, mapped, mask: (_anywhere(mask), False))


def _goes_on(most: int, carry: tuple[Array, Any]) -> Array:
    return (carry[0] < most) & _anywhere(carry[1].running)


def _varying_alike(tree: Any, *others: Any) -> Any:
    """Inside shard_map, a loop's state must vary between shards from its start, if it ever does."""
    leaves = jax.tree.leaves((tree, others))
    axes = frozenset().union(*[private.varying_axes(jax.typeof(x)) for x in leaves])

    def varying(x: Array) -> Array:
        missing = axes - private.varying_axes(jax.typeof(x))
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(varying, tree) if axes else tree


def _while(
    advance: Callable[..., Carry],
    most: int,
    show: Show | None,
    constants: list[Array],
    state: Carry,
) -> Carry:
    def body(carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        count, state = carry
        state = advance(constants, state, jnp.zeros_like(state.met_nan))
        if show:
            jax.debug.callback(show, state.progress, ordered=True)
        return count + 1, state

    state = lax.while_loop(partial(_goes_on, most), body, (jnp.int32(0), state))[1]
    if show:
        jax.debug.callback(show, None, ordered=True)
    return state


def _scans(advance: Callable[..., Carry], most: int, constants: list[Array], state: Carry) -> Carry:
    levels = max(math.ceil(math.log(most, _LONGEST_SCAN)), 1)
    length = math.ceil(most ** (1 / levels))

    def run(level: int, carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        if level == 0:
            count, state = carry
            trial = advance(*lax.stop_gradient((constants, state)), jnp.zeros_like(state.met_nan))
            return count + 1, advance(constants, state, trial.met_nan)

        @partial(jax.checkpoint, prevent_cse=False)
        def body(carry: tuple[Array, Carry], _: None) -> tuple[Any, None]:
            return lax.cond(_goes_on(most, carry), partial(run, level - 1), lambda x: x, carry), _

        return lax.scan(body, carry, length=length)[0]

    return run(levels, (jnp.int32(0), state))[1]


def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in those arguments alone whose tangents may not be zero."""
    leaves, structure = jax.tree.flatten(primals)
    slopes = enumerate(structure.flatten_up_to(tangents))
    moving = {i: slope for i, slope in slopes if not isinstance(slope, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return function(*structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
