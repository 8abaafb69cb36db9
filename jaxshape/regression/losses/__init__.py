"""The losses of a linear model, one class in each file."""
