"""Exponential integrators: `loop` drives the two `methods`, and `control` chooses their steps."""
