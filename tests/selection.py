"""Which tests wait for `ci/all`, which run again without the tape machine, and which on devices.

Each pattern is a regular expression, searched for in a test's node ID.
"""

import re


def _any_of(*patterns):
    return re.compile("|".join(patterns)).search


# These get the marker `slow`. What they check of the mathematics, a quick test checks too.
is_slow = _any_of(
    # Other processes, and programs that check themselves
    r"test_install\.py::test_(install|first_command)",
    r"test_docs\.py::test_example",
    r"test_bench\.py::test_(experiments|speed)",
    r"test_benchmarks\.py",
    r"test_private_names\.py::test_pytorch",
    r"in_a_new_process|first_call_may_be|on_a_cluster|settings_are_left_as_they_were",
    r"test_process\.py::test_(thread_limits|fork_after|jax_follows)",
    # Compilers at length
    r"test_jax\.py::.*shard",
    r"inductor|test_other_functions_compile",
    r"integrate/test_(time|jacobians)\.py::.*\[jax|test_units\.py::test_a_term.*\[jax.*complex",
    # The largest problems
    r"test_a_hundred_thousand_unknowns|test_large_diffusion",
    r"test_estimated_norms\[(?!numpy)|test_whole_plane\[jax-complex",
    # A thousand doublings, or a plane of values, once more in a library that only checks the calls
    r"test_(entries_of_any_size|extreme_input|large_corner|whole_plane)\[(strict|standin)",
)

# The machine has no part in these, or they choose its state themselves.
is_never_on_tape = _any_of(
    r"^tests/(project|tables|backends/native)/",
    r"[\[-](strict|standin)[\]-]",
    r"test_(cupy|mps|norm_estimate|private_names|benchmarks|batch_export|types)\.py",
    r"test_jax\.py::.*(shard|lower)",
    r"test_estimated_norms|on_the_tape",
    # These test the loop around the φ-functions, which the other tests of `integrate` cover twice.
    r"integrate/test_(time|jacobians)\.py|test_jax_(sharded_batch|makes_no_nan|gradients_from_rest)",
    r"integrate/test_gradients\.py::test_jax\[",
)

# The passes of `ci/device`. Each new kernel takes a second or two to compile.
ON_DEVICES = {
    "kernels": _any_of(r"^tests/device/", r"[\[-](dpnp|standin)[\]-]"),
    "arrays": _any_of(r"^tests/(?!device/).*[\[-]dpnp[\]-]"),
    "quick-kernels": _any_of(
        r"test_cuda\.py::(?!test_(nvrtc|the_benchmark|compiled_programs))",
        r"test_nvrtc.*-2-float32",
        r"test_kernels\.py::(?!test_(every_kind|public_calls|the_rest)).*\[(dpnp|standin)",
        r"test_every_code|test_order_16|test_every_kind\[standin-.*-7-complex64",
        r"test_every_kind\[dpnp-(value|gradient|hold|gramian|entrywise)-(2-float32|7-float64)",
        r"test_fail_safe\.py::.*(standin|torch\])|test_a_kernel_that_does_not_compile\[dpnp",
        r"test_oclgrind\.py::.*(is_found|\[(value|gradient|gramian)-6-)",
        r"test_hard_cases\.py.*\[dpnp.*auto|test_transition_probabilities\[dpnp",
    ),
    "quick-arrays": _any_of(r"test_(discretize|plan)\.py.*\[dpnp"),
}
