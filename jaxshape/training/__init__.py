"""First-order solvers and optimisers for a loss of the user's own."""
