"""The parts of convex clustering: its graph, the sweep of lam, and the choice of clusters."""
