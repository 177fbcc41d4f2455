"""Stiff equations: `integrate` against SciPy, diffrax and rkstiff."""
