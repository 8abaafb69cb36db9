"""Linear models with coefficients that take few values."""
