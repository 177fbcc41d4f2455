"""Saves what users can store, with whichever phimat is imported: `python save.py FOLDER`.

A folder is named for the commit that wrote it, and is never written again.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch.fx.experimental.proxy_tensor import make_fx

import phimat

A = np.array([[-1.0, 7.0, 2.0], [-3.0, -1.0, 1.0], [0.5, 0.0, 2.0]])
E = np.arange(9.0).reshape(3, 3) / 4 - 1
MASS = np.array([[4.0, 1.0, 0.0], [1.0, 4.0, 1.0], [0.0, 1.0, 4.0]]) / 4
TIMES = [0.0, 0.25, 0.5]


def _slope(A, E):
    return torch.func.grad(lambda A: (phimat.phi(A, [0, 2]) * E).sum())(A)


def _gramian_gradient(A, Q, W):
    return torch.func.grad(lambda A: (phimat.gramian(A, Q) * W).sum())(A)


def _in_time(function):
    """The gradient of a function's weighted sum, in a time that is an entry of E."""
    return lambda A, E: torch.func.grad(lambda t: (function(A, E, t) * E).sum())(E[2, 0])


def _entrywise_gradient(A, E):
    return torch.func.grad(lambda A: (phimat.phi_elementwise(A, 2) * E).sum())(A)


# Between them, these use every operation, and every value of its fields.
PROGRAMS = {
    "phi": lambda A, E: phimat.phi(A, range(3)),
    "pade": lambda A, E: phimat.phi(A, 1, method="pade"),
    "frechet": lambda A, E: phimat.phi_frechet(A, E, [0, 1]),
    "gradient": _slope,
    "curvature": lambda A, E: torch.func.grad(lambda A: (_slope(A, E) * E).sum())(A),
    "plan": lambda A, E: torch.stack([x.double() for x in phimat.plan(A, 2, method="pade")]),
    "discretize": lambda A, E: torch.stack(phimat.discretize(A, E, 0.5)),
    "action": lambda A, E: phimat.phi_multiply(A, [E[0], E[1], E[2]], 0.5),
    "elementwise": lambda A, E: phimat.phi_elementwise(A, 2),
    # These are in the folders from 8cf48a2 on.
    "plan_auto": lambda A, E: phimat.plan(A, 2).scaling,
    "ramp": lambda A, E: torch.stack(phimat.discretize(A, E, 0.5, hold="first")),
    "columns": lambda A, E: phimat.expm_multiply(A, E),
    "condition": lambda A, E: phimat.phi_cond(A, 1),
    "gramian": lambda A, E: phimat.gramian(A, E, 0.5),
    "gramian_gradient": lambda A, E: _gramian_gradient(A, E, E),
    "gramian_tangent": lambda A, E: torch.func.grad(
        lambda W: (_gramian_gradient(A, E, W) * E).sum()
    )(E),
    # These are in the folders from 339ce19 on.
    "hold_gradient": _in_time(lambda A, E, t: phimat.discretize(A, E, t)[1]),
    "action_gradient": _in_time(lambda A, E, t: phimat.phi_multiply(A, [E, E], t)),
    "elementwise_gradient": _entrywise_gradient,
    "elementwise_curvature": lambda A, E: torch.func.grad(
        lambda A: (_entrywise_gradient(A, E) * E).sum()
    )(A),
}


def prepared():
    """A in every form that a Prepared holds, from 339ce19 on."""
    forms = {
        "dense": A,
        "list": A.tolist(),
        "sparse": sparse.csr_array(A),
        "single sparse": sparse.csr_array(A, dtype=np.float32),
        "torch dense": torch.tensor(A),
        "torch sparse": torch.tensor(A).to_sparse(),
        "function": A.__matmul__,
        "LinearOperator": aslinearoperator(A),
    }
    alone = {name: phimat.prepare(x) for name, x in forms.items()}
    alone["torch triplets"] = phimat.prepare(torch.tensor(A).to_sparse().requires_grad_())
    return alone | {f"{name} with mass": phimat.prepare(x, mass=MASS) for name, x in forms.items()}


def solutions():
    """Of y′ = Ay + E[1], from 339ce19 on."""
    return [
        phimat.integrate(lambda t, y, b=b: b + 0 * y, y0, TIMES, linear=L)
        for L, y0, b in (map(array, (A, E[0], E[1])) for array in (np.array, torch.tensor))
    ]


class Program(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, A, E):
        return self.function(A, E)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    plans = [phimat.plan(X, 2, method="pade") for X in (A, np.stack([A, 100 * A]))]
    plans.append(phimat.plan(torch.from_numpy(A), 2, method="pade"))
    (folder / "plans.pickle").write_bytes(pickle.dumps(plans))
    (folder / "prepared.pickle").write_bytes(pickle.dumps(prepared()))
    (folder / "solutions.pickle").write_bytes(pickle.dumps(solutions()))
    for name, function in PROGRAMS.items():
        inputs = torch.zeros(3, 3, dtype=torch.float64), torch.ones(3, 3, dtype=torch.float64)
        if name.endswith(("gradient", "curvature", "tangent")):  # export needs them as graphs
            function = make_fx(function)(*inputs)
        program = torch.export.export(Program(function), inputs)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # it holds the paths of this checkout
        torch.export.save(program, folder / f"{name}.pt2")
