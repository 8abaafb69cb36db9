"""Fits at many values of lam, and the choice among them."""
