"""Convex clustering: its graph, the sweep of lam, and the choice of clusters."""
