"""The decay chain of uranium-238, whose half-lives run from microseconds to aeons."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from phimat import phi_multiply

MINUTE, DAY, YEAR = 60.0, 86400.0, 365.25 * 86400
HALF_LIVES = {  # along the main branch, in seconds
    "U-238": 4.468e9 * YEAR,
    "Th-234": 24.1 * DAY,
    "Pa-234m": 1.17 * MINUTE,
    "U-234": 2.455e5 * YEAR,
    "Th-230": 7.538e4 * YEAR,
    "Ra-226": 1600 * YEAR,
    "Rn-222": 3.8235 * DAY,
    "Po-218": 3.098 * MINUTE,
    "Pb-214": 26.8 * MINUTE,
    "Bi-214": 19.9 * MINUTE,
    "Po-214": 164.3e-6,
    "Pb-210": 22.2 * YEAR,
    "Bi-210": 5.012 * DAY,
    "Po-210": 138.376 * DAY,
    "Pb-206": np.inf,
}
rates = np.log(2) / np.array(list(HALF_LIVES.values()))
A = sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1])

years = np.geomspace(1e-2, 3e10, 200)
amounts = phi_multiply(A, np.eye(len(rates))[0], years * YEAR)  # from pure uranium-238

# No atom is lost. And in the end each daughter decays as fast as it is made, less what it takes
# to follow its parent down: that checks amounts as small as 1e-23, each relative to itself.
assert np.allclose(amounts.sum(axis=1), 1, rtol=1e-12, atol=0)
shares = np.cumprod(rates[:-2] / (rates[1:-1] - rates[0]))
error = np.abs(amounts[-1, 1:-1] / (shares * amounts[-1, 0]) - 1).max()
print(f"secular equilibrium: worst relative error {error:.1e}")
assert error < 1e-10

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
axes.set_prop_cycle(color=plt.colormaps["tab20"].colors)
axes.loglog(years, amounts, label=list(HALF_LIVES))
axes.set(xlabel="years", ylabel="atoms for each first atom of U-238", ylim=(1e-40, 10))
figure.legend(loc="outside right", frameon=False)
figure.savefig("decay_chain.png", dpi=100)
