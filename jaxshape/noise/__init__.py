"""Estimating the noise of readings, for denoising and for change points."""
