"""Fit a continuous-time Kalman filter to irregularly sampled data, by gradient descent.

The model is a damped oscillator, x″ + γx′ + ω²x = u + σ·(white noise), of which x is measured.
"""

import torch
from matplotlib.figure import Figure

from phimat import discretize, gramian

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
truth, noise = torch.tensor([2.0, 0.5, 0.8]), 0.1  # ω, γ and σ; the measurements' error
dt = 0.05 + torch.empty(40).exponential_(2.5)
u = torch.randn(40, 1, 60)  # 60 runs, under inputs that are held between the samples


def steps(parameters):
    """For every interval: the transition, the input's matrix and the process noise."""
    omega, gamma, sigma = parameters
    A = torch.stack([torch.tensor([0.0, 1.0]), torch.stack([-(omega**2), -gamma])])
    B = torch.tensor([[0.0], [1.0]])
    return *discretize(A, B, dt), gramian(A, sigma**2 * B @ B.T, dt)


def kalman(parameters):
    """The negative log-likelihood, and the filter's mean and variance of x in the first run."""
    x, P, loss, track = torch.zeros(2, 60), torch.zeros(2, 2), 0, []
    for Ad, Bd, Qd, held, measured in zip(*steps(parameters), u, y, strict=True):
        x, P = Ad @ x + Bd @ held, Ad @ P @ Ad.T + Qd
        surprise, variance = measured - x[0], P[0, 0] + noise**2
        gain = P[:, :1] / variance
        x, P = x + gain * surprise, P - gain * P[0]
        loss = loss + (surprise.square().mean() / variance + variance.log()) / 2
        track.append([x[0, 0].item(), P[0, 0].item()])
    return loss, *torch.tensor(track).T


path = [torch.zeros(2, 60)]
for Ad, Bd, Qd, held in zip(*steps(truth), u, strict=True):
    path.append(Ad @ path[-1] + Bd @ held + torch.linalg.cholesky(Qd) @ torch.randn(2, 60))
position = torch.stack(path[1:])[:, 0]
y = position + noise * torch.randn(40, 60)

logs, history = torch.tensor([1.0, 1.5, 0.3]).log().requires_grad_(), []
optimizer = torch.optim.Adam([logs], lr=0.1, betas=(0.7, 0.9))
for _ in range(70):
    history.append(logs.detach().exp())
    optimizer.zero_grad()
    kalman(logs.exp())[0].backward()
    optimizer.step()
    optimizer.param_groups[0]["lr"] *= 0.97

print("ω, γ, σ =", history[-1], "\nthe truth:", truth)
assert (history[-1] / truth - 1).abs().max() < 0.1

_, mean, variance = kalman(history[-1])
figure, t = Figure(figsize=(8, 2.8), layout="constrained"), dt.cumsum(0)
left, right = figure.subplots(1, 2, width_ratios=[2, 1])
left.errorbar(t, mean, 2 * variance.sqrt(), fmt="o", ms=3, label="filter, ± 2 deviations")
left.plot(t, position[:, 0], "k.:", lw=0.8, ms=3, label="true x")
left.set(xlabel="t")
left.legend(fontsize=8)
right.plot(torch.stack(history), label=["ω", "γ", "σ"])
right.hlines(truth, 0, len(history), "k", ":", lw=0.8)
right.set(xlabel="step of descent")
right.legend(fontsize=8)
figure.savefig("kalman.png", dpi=80)
