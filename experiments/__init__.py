"""Runnable experiments. They use only the public API of jaxshape."""
