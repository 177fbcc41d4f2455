"""What Apple's MPS needs, checked on CPU tensors: no double precision, and its own operators."""

import re
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torchgen
from torch.utils._python_dispatch import TorchDispatchMode

from bench.oracle import error
from calls import CALLS
from cases import awkward
from phimat_backends._torch import private
from phimat_backends._torch.arrays import PlainTorchBackend


@cache
def missing_on_mps():
    """The operators that PyTorch's own table gives kernels for CUDA, but none for MPS."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    text = re.sub(r"#.*", "", table.read_text(encoding="utf-8"))
    entries = {entry.partition("(")[0]: entry for entry in text.split("- func: ")[1:]}

    def kernels(entry):
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        return entry + entries[delegate[1]] if delegate else entry

    return {
        name
        for name, entry in entries.items()
        if re.search(r"\bCUDA\b", kernels(entry))
        and not re.search(r"\bMPS\b|Composite", kernels(entry))
    }


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operators, self.dtypes = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.operators.add(function.name().removeprefix("aten::"))
        if "norm" in function.name() and args[0].is_complex():
            self.operators.add("a complex norm")  # which PyTorch 2.8 and 2.11 refuse there
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_no_double_precision_and_no_missing_operator(name, dtype):
    A = torch.from_numpy(awkward(dtype)).requires_grad_(name != "plan")
    with (
        patch.object(PlainTorchBackend, "on_host", return_value=False),
        patch.object(private, "is_watched", return_value=False),  # or it would see one operator
        Recorder() as seen,
    ):
        result = CALLS[name](A)
        if result.requires_grad:
            result.backward(torch.ones_like(result))
    assert "where.self" in seen.operators or "amax" in seen.operators
    assert not seen.dtypes & {torch.float64, torch.complex128}
    assert "linalg_eig" in missing_on_mps()
    assert not seen.operators & {*missing_on_mps(), "a complex norm"}


def test_complex_systems_are_solved_in_real_arithmetic():
    A, solve = awkward(np.complex64), torch.linalg.solve_ex
    with (
        patch.object(torch.Tensor, "is_mps", True),
        patch.object(PlainTorchBackend, "on_host", return_value=False),
        patch.object(torch.linalg, "solve_ex", side_effect=solve) as solver,
    ):
        found = CALLS["pade"](torch.from_numpy(A))
    assert solver.call_args.args[0].dtype == torch.float32
    assert error(found, CALLS["phi"](A.astype(complex))).max() < 3e-5
