"""Putting concrete arrays on the device of the user's data. JAX would use its default device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from phimat_backends._interface.engine import Array

from .private import is_tracer


def beside(x: Array, like: Array) -> Array:
    """x on the devices of `like`, each of which gets a copy."""
    if is_tracer(x):  # under grad or vmap, it too may be held on another device
        is_placed = not is_tracer(like) and like.committed and len(like.devices()) == 1
        is_free = jax.sharding.get_abstract_mesh().empty  # shard_map allows no move
        return jax.device_put(x, *like.devices()) if is_placed and is_free else x
    if is_tracer(like):  # whose device is unknown, so x is left free to follow it
        is_held = x.committed and [device.platform for device in x.devices()] == ["cpu"]
        return jnp.asarray(np.asarray(x)) if is_held else x
    if x.devices() == (devices := like.devices()):
        return x
    with jax.ensure_compile_time_eval():
        if len(devices) == 1:
            return jax.device_put(x, *devices)
        if isinstance(like.sharding, NamedSharding):
            return jax.device_put(x, NamedSharding(like.sharding.mesh, PartitionSpec()))
    return x


def upload(values: Array, like: Array) -> Array:
    """A new array beside `like`, if that has one device. Otherwise JAX will move it as needed."""
    x = jnp.asarray(values)
    return x if is_tracer(like) or len(like.devices()) > 1 else beside(x, like)
