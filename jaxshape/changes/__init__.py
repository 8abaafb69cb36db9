"""Finding change points, with nothing to tune."""
