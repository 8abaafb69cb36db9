"""Direct methods: eager fits that factor matrices in SciPy, and so compile no solver.

Here the intercept is one more coefficient, the last, which no edge touches. All dense products go
through SciPy's BLAS, since NumPy has its own and the two sets of threads would fight for the cores.
"""
