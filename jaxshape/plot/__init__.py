"""Pictures of fits, paths and theory. Each function takes an optional Axes and returns the Axes.

They need matplotlib, which the `plot` extra installs.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'jaxshape.plot needs the plot extra: pip install "matplotlib>=3.8".'
    ) from error

from jaxshape.plot.clusters import clusters
from jaxshape.plot.effects import effects
from jaxshape.plot.images import image
from jaxshape.plot.regression import cross_validation
from jaxshape.plot.series import signal
from jaxshape.plot.theory import hasse, path, recovery, recovery_map, unit_ball
from jaxshape.support.compatibility import pickle_as_exported as _pickle_as_exported

__all__ = [
    "clusters",
    "cross_validation",
    "effects",
    "hasse",
    "image",
    "path",
    "recovery",
    "recovery_map",
    "signal",
    "unit_ball",
]
_pickle_as_exported(__name__)
