"""Every name of JAX that the adapter uses and that is internal or changes between releases.

The registries in jax.interpreters are not among them: they are how any primitive is defined.
"""

from typing import Any

import jax

_Tracer = getattr(getattr(jax, "core", None), "Tracer", None)


def is_tracer(x: Any) -> bool:
    if _Tracer is not None:
        return isinstance(x, _Tracer)
    try:
        return isinstance(x, jax.Array) and x.addressable_shards is None
    except (AttributeError, TypeError):  # a tracer has no memory to show
        return True


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of an enclosing shard_map along which a value varies."""
    manual = getattr(aval, "manual_axis_type", None)
    return getattr(aval, "vma", frozenset()) if manual is None else manual.varying


def is_for_one_device(context: Any) -> bool:
    """Whether a program that is being lowered is known to be unsharded, and of known shapes."""
    shapes = [aval.shape for aval in getattr(context, "avals_in", ())]
    if any(jax.export.is_symbolic_dim(n) for shape in shapes for n in shape):
        return False
    axes = getattr(getattr(context, "module_context", None), "axis_context", None)
    return getattr(axes, "num_devices", None) == 1


def may_be_exported(context: Any) -> bool:
    """Whether a program that is being lowered may be meant for another process."""
    parameters = getattr(getattr(context, "module_context", None), "lowering_parameters", None)
    return getattr(parameters, "for_export", True)
