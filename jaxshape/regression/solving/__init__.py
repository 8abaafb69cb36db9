"""One fit at one lam, and its derivative. All of it can be traced."""
