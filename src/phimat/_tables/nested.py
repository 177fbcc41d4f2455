"""The Taylor polynomial of eˣ − 1 in fewer products than Paterson–Stockmeyer takes.

The forms follow Sastre, Linear Algebra Appl. 539 (2018). Row i of a table gives Bᵢ, as a
combination of X, …, X^τ and lastly of F = B₀·X^τ. Then

    B₁B₂ + B₃              has degree 4τ, in τ + 1 products;
    (B₁B₂ + B₃)·B₄ + B₅    has degree 6τ, in τ + 2.

The numbers solve the equations for Taylor's coefficients. Among the solutions these are the
nearest to positive that a search found: taking every number's size raises no coefficient by more
than 11%. So they cancel no more than the series does, and small entries keep their digits. A test
multiplies them out.
"""

# fmt: off
NESTED: dict[int, tuple[tuple[float, ...], ...]] = {
    53: (
        (1.3136814216988634e-06, 6.204734935438909e-08, 2.957106114715868e-09,
         1.556371639324141e-10, 1.5563716393241413e-11, 0.0),
        (-0.013268020250528773, 0.03432853029907478, 0.00085061161082203,
         2.4463870716095104e-05, 1.9598977561183695e-05, 1.0),
        (5.964595432944526, 0.4084279548276037, 0.025074727463704413,
         0.00126851995145692, 3.3923062674039935e-05, 1.0),
        (6.322269449829772, 1.2888401861288898, -0.01121556185023402,
         0.005503536350292316, 0.0013161544145500457, 48.52985812853109),
        (-5.972810165560147e-06, 0.01397660177014376, 0.002617400353422364,
         0.00029038256444465676, 2.760414273887509e-05, 1.0),
        (1.0, 0.5000377617152394, 0.07831004960213687,
         0.008212359483627479, 0.0007020323588754536, 24.0355335705077),
    ),
    24: (
        (0.00021337328, 1.9238574e-05, 1.7489613e-06, 2.1862016e-07, 0.0),
        (1.6862406, 0.2945453, 0.034750737, 0.0027139818, 1.0),
        (0.29649386, 0.034791104, 0.0067486158, 0.0017283797, 1.0),
        (1.0, 4.0032504e-05, 0.020669624, 0.009735941, 6.6428223),
    ),
}
# fmt: on


def of_powers(bits: int) -> list[tuple[float, ...]]:
    """The weights of X^τ, …, X in each Bᵢ."""
    return [row[-2::-1] for row in NESTED[bits]]


def of_first_product(bits: int) -> list[float]:
    """The weight of F in B₁, B₂, …"""
    return [row[-1] for row in NESTED[bits][1:]]
