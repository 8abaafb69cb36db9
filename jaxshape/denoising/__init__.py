"""Estimating a signal from noisy readings of it."""
