"""Learning the edge weights and the diffusion time of a graph with 10,000 nodes."""

import torch

from phimat import phi_multiply

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

# A ring, and as many random chords. The ring's weights are known to be 1, which fixes the unit
# of time; the chords' weights and the time are to be learnt.
n = 10_000
nodes = torch.arange(n)
tails, heads = nodes.repeat(2), torch.cat([nodes + 1, nodes + torch.randint(2, n - 1, (n,))]) % n
places = torch.stack(
    [torch.cat([tails, heads, tails, heads]), torch.cat([heads, tails, tails, heads])]
)


def generator(chords):
    """Minus the graph's Laplacian. Entries in one place add up."""
    weights = torch.cat([torch.ones(n), chords])
    values = torch.cat([weights, weights, -weights, -weights])
    return torch.sparse_coo_tensor(places, values, (n, n), check_invariants=False)


true_chords, true_time = 0.5 + torch.rand(n), 0.2
before = torch.randn(8, n)
after = phi_multiply(generator(true_chords), [before], true_time)

log_chords, clock = torch.zeros(n, requires_grad=True), torch.zeros((), requires_grad=True)
optimiser = torch.optim.LBFGS([log_chords, clock], max_iter=25, line_search_fn="strong_wolfe")


def diffusion_time():
    """It acts on all n nodes and a weight on two, so its parameter is scaled to match."""
    return 0.4 * torch.exp(clock / n**0.5)


def misfit():
    optimiser.zero_grad()
    predicted = phi_multiply(generator(log_chords.exp()), [before], diffusion_time())
    loss = (predicted - after).square().sum()
    loss.backward()
    return loss


optimiser.step(misfit)

time = diffusion_time().item()
error = (log_chords.exp() / true_chords - 1).abs().median().item()
print(f"time {time:.4f}, for {true_time}; median error of a weight {error:.1e}")
assert abs(time - true_time) < 1e-3
assert error < 1e-2
