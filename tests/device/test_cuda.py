"""What is peculiar to CUDA: NVRTC, the launch code of PyTorch and CuPy, streams and graphs."""

import importlib
import mmap
import re

import numpy as np
import pytest
import torch

import phimat
from bench import kernels as bench
from bench.speed.cases import Case
from bench.speed.libraries import load
from cases import awkward, gradient, like, tangents
from kernels import KINDS, assert_close, case, matrices
from libraries import LIBRARIES
from phimat_backends._native import devices, nvidia

cupy = importlib.import_module("cupy")
CUPY = LIBRARIES.get("cupy") or LIBRARIES["standin"]
stand_in = pytest.mark.skipif(CUPY.name != "standin", reason="it looks inside the stand-in")
on_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU")


def source(kind, n, dtype):
    operation, operands = case(kind, n, dtype)
    extents = [(x.shape[0], *x.shape[-2:]) for x in operands]
    return devices.source_of(operation, np.dtype(dtype), extents, "cuda", 163 << 10)


@pytest.mark.parametrize(("n", "dtype"), [(2, "float32"), (5, "complex128")])
@pytest.mark.parametrize("kind", KINDS)
def test_nvrtc_compiles_every_kind(kind, n, dtype):
    code, _ = nvidia.build(source(kind, n, dtype).text, 80)
    assert code.startswith(b"\x7fELF")


@pytest.mark.parametrize(("kind", "n"), [("value", 4), ("gradient", 4), ("value", 16)])
def test_the_usual_kernels_spill_nothing(kind, n):
    found = source(kind, n, "float32")
    assert (found.shared == 0) == (n == 4)
    assert " 0 bytes spill stores" in nvidia.build(found.text, 80, "--ptxas-options=-v")[1]


def test_a_future_gpu_gets_ptx_with_no_fast_math():
    ptx = nvidia.build(source("gramian", 2, "float32").text, 9990)[0].decode()
    assert set(re.findall(r"\b(?:div|sqrt)\.(\S+)\.f32", ptx)) == {"rn"}
    assert not re.search(
        r"\b(add|sub|mul)(\.ftz)?\.f32|\.f64", ptx
    )  # which might be fused, or slow


def test_compiled_code_is_kept_on_disk(monkeypatch, tmp_path):
    text, built, build = source("product", 2, "float32").text, [], nvidia.build
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(nvidia, "build", lambda *args: built.append(args[1]) or build(*args))
    code = nvidia._cached(text, 80)
    assert nvidia._cached(text, 80) == code
    assert built == [80]
    (path,) = (tmp_path / "phimat").iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert nvidia._cached(text, 80) == code != nvidia._cached(text, 90)
    monkeypatch.setenv("XDG_CACHE_HOME", str(path))  # no folder can be made there
    assert nvidia._cached(text, 80) == code
    assert built == [80, 80, 90, 80]


# PyTorch

_NO_LAUNCH = """_conj alias as_strided conj detach empty empty_strided expand mT new_empty reshape
    resolve_conj resolve_neg select slice squeeze to transpose unsqueeze view"""


def array_operations(call):
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        call()
    names = {event.name for event in profile.events() if event.name.startswith("aten::")}
    return names - {f"aten::{name}" for name in _NO_LAUNCH.split()}


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("k", [0, [0, 1]], ids=["expm", "phi"])
def test_one_launch_for_a_value_and_one_for_a_gradient(tensors, served, rng, k, dtype):
    A = awkward(dtype)
    W = like(A, rng, np.size(k))
    X, G = tensors.array(A).requires_grad_(), tensors.array(W if k else W[0])

    def step():
        return torch.autograd.grad(phimat.phi(X, k), X, G)[0]

    assert_close(tensors.numpy(step()), gradient(A, W.conj()).conj().astype(dtype))
    served.clear()
    assert array_operations(step) == set()
    assert served == [True, True]


def test_forward_mode_vmap_and_lazy_views(tensors, served, rng):
    A = awkward("complex64")
    E, X = like(A, rng), tensors.array(A)
    _, slope = torch.func.jvp(phimat.expm, (X,), (tensors.array(E),))
    assert_close(tensors.numpy(slope), tangents(A, 0, E)[0].astype(A.dtype))
    assert_close(tensors.numpy(torch.vmap(phimat.expm)(X.mH)), phimat.expm(A.conj().mT))
    assert_close(tensors.numpy(phimat.expm(X.conj().imag)), phimat.expm(-A.imag))
    assert served == [True] * 4


def test_compiled_programs_reach_the_kernels(tensors, served):
    A = awkward("float32")
    X = tensors.array(A).requires_grad_()
    F = torch.compile(lambda X: phimat.expm(X), backend="aot_eager", fullgraph=True)(X)
    F.sum().backward()
    assert served == [True, True]
    assert_close(tensors.numpy(X.grad), gradient(A, np.ones((1, *A.shape))).astype(A.dtype))


def test_the_driver_gets_the_current_stream(driver, monkeypatch):
    monkeypatch.setitem(driver.streams, 77, 1)
    monkeypatch.setattr(driver.state, "stream", 77)
    phimat.expm(torch.eye(3))
    assert driver.state.launches[-1] == 77


def test_a_graph_behind_the_driver(driver, monkeypatch):
    A = matrices(3, "float32")
    X = torch.zeros(A.shape)
    phimat.expm(X)
    monkeypatch.setattr(driver.state, "captured", [])
    F = phimat.expm(X)
    (launch,) = driver.state.captured
    X.copy_(torch.from_numpy(A))
    launch()
    assert_close(F.numpy(), phimat.expm(A))


@on_a_gpu
def test_a_graph_on_a_gpu():
    A, stream, graph = awkward("float32"), torch.cuda.Stream(), torch.cuda.CUDAGraph()
    X = torch.zeros(A.shape, device="cuda", requires_grad=True)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.autograd.grad(phimat.expm(X).sum(), X)
    with torch.cuda.graph(graph, stream=stream):
        (slope,) = torch.autograd.grad(phimat.expm(X).sum(), X)
    X.detach().copy_(torch.from_numpy(A))
    graph.replay()
    assert_close(slope.cpu().numpy(), gradient(A, np.ones((1, *A.shape))).astype(A.dtype))


@pytest.mark.parametrize("n", [2, 7])
def test_offsets_beyond_32_bits(driver, n):
    A, step = matrices(n, "float32")[:2], 2**32 + 64
    # Only the pages that are written take memory.
    memory = mmap.mmap(-1, 4 * (step + n * n), flags=mmap.MAP_PRIVATE | 0x4000)  # MAP_NORESERVE
    X = torch.frombuffer(memory, dtype=torch.float32).as_strided(A.shape, (step, n, 1))
    X.copy_(torch.from_numpy(A))
    launches = len(driver.state.launches)
    assert_close(phimat.phi(X, [0, 1]).numpy(), phimat.phi(A, [0, 1]))
    assert len(driver.state.launches) > launches


def test_the_benchmark_runs(tensors):
    library = load("torch", tensors.array(0.0).device.type)
    assert "matrix_exp" in bench.speed(library, [Case(8, 3, 0, "float32")], patience=0)


# CuPy


@stand_in
def test_cupy_launches_once_and_reads_nothing():
    X, counts = CUPY.array(matrices(2, "float32")), cupy._array.counts
    for call in lambda: phimat.phi(X, [0, 1]), lambda: phimat.phi_frechet(X, X, [0, 1]):
        assert call().device == X.device != cupy.cuda.Device()
        launches, reads = counts.launches, counts.reads
        call()
        assert (counts.launches, counts.reads) == (launches + 1, reads)


def test_a_graph_in_cupy():
    A = matrices(2, "float32")

    def calls(X):
        return phimat.phi(X, [0, 1]), phimat.gramian(X, X, 0.5)

    with cupy.cuda.Stream(non_blocking=True) as stream:
        X = cupy.zeros(A.shape, A.dtype)
        calls(X)
        stream.begin_capture()
        results = calls(X)
        graph = stream.end_capture()
        X[...] = cupy.asarray(A, blocking=True)
        graph.launch()
        for found, expected in zip(results, calls(A), strict=True):
            assert_close(found.get(), expected)


@stand_in
@pytest.mark.parametrize("target", ["standin"], indirect=True)
def test_a_first_call_cannot_be_captured(fresh, served):
    with cupy.cuda.Stream() as stream:
        X = cupy.ones(3, "float32")
        stream.begin_capture()
        with pytest.warns(UserWarning, match="once before the capture"):
            phimat.phi_elementwise(X, 1)
        stream.end_capture()
        phimat.phi_elementwise(X, 1)
    assert served[-2:] == [False, True]


@stand_in
def test_the_host_notices_a_missing_barrier():
    found, A = source("value", 7, "float32"), matrices(7, "float32")[:2]
    results = []
    for text in found.text, found.text.replace("BARRIER;", "", 1):
        F = cupy.empty((2, *A.shape), A.dtype)
        _, numbers = devices._numbers((2,), devices.Layout((0, 49, 7, 1)))
        kernel = cupy.RawKernel(text, "replay", ("--fmad=false",))
        kernel((2,), (found.threads,), (F, cupy.asarray(A), *numbers), shared_mem=found.shared)
        results.append(F.get())
    assert_close(results[0], phimat.phi(A, [0, 1]))
    assert not np.allclose(*results)
