"""The stand-in's linear algebra. As in CuPy, `solve` neither broadcasts nor checks its pivots."""

import numpy as _np

from ._functions import checked as _checked


def _solve(a, b):
    if b.ndim > 1 and a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    try:
        return _np.linalg.solve(a, b)
    except _np.linalg.LinAlgError:
        if a.ndim == 2:
            return _np.full_like(b, _np.nan)
        return _np.stack([_solve(x, y) for x, y in zip(a, b, strict=True)])


solve = _checked(_solve, lambda a, b: 0)
inv = _checked(_np.linalg.inv, lambda a: 0)
norm = _checked(_np.linalg.norm, lambda x, ord=None, axis=None, keepdims=False: 0)
cholesky = _checked(_np.linalg.cholesky, lambda a: 0)
eigh = _checked(_np.linalg.eigh, lambda a, UPLO="L": 0)
eigvalsh = _checked(_np.linalg.eigvalsh, lambda a, UPLO="L": 0)
lstsq = _checked(_np.linalg.lstsq, lambda a, b, rcond=None: 0)
qr = _checked(_np.linalg.qr, lambda a, mode="reduced": 0)
svd = _checked(_np.linalg.svd, lambda a, full_matrices=True, compute_uv=True: 0)
