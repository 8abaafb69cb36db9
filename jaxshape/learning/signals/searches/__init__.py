"""Choosing lam for a signal: by its estimated risk, or for a number of blocks."""
