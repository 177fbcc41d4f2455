"""Exact coefficients, the thresholds and their derivation, and powers of two."""
