"""Fit the rate constants of a stiff reaction to a batch of experiments, through `integrate`.

An enzyme binds its substrate quickly, and turns it over slowly: E + S ⇌ ES → E + P.
"""

import torch

from phimat import integrate

starts = torch.tensor([[0.5, 0.0], [2.0, 0.0], [8.0, 0.0]], dtype=torch.float64)  # S and ES
times = torch.linspace(0, 4, 9)


def substrate(log_rates):
    release, turnover = log_rates.exp()

    def f(t, y):
        S, ES = y.unbind(-1)
        binding = 1000 * (1 - ES) * S - release * ES
        return torch.stack([-binding, binding - turnover * ES], -1)

    return integrate(f, starts, times, batch_axes=1, rtol=1e-3, atol=1e-3).y[..., 0]


true = torch.tensor([2000.0, 1.5], dtype=torch.float64).log()
measured = substrate(true)

guess = torch.tensor([700.0, 0.7], dtype=torch.float64).log().requires_grad_()
optimizer = torch.optim.LBFGS([guess], max_iter=10, line_search_fn="strong_wolfe")


def loss():
    optimizer.zero_grad()
    value = (substrate(guess) - measured).square().sum()
    value.backward()
    return value


optimizer.step(loss)
print("rates:", guess.detach().exp())
assert (guess - true).abs().max() < 0.01
