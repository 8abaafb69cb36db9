"""What every plot starts from."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxshape.support import checks
from jaxshape.support.arrays import Data, host_floats


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def as_floats(name: str, value: Data, ndim: int) -> np.ndarray:
    array = host_floats(checks.real(name, value))
    array = array[..., 0] if array.shape[ndim:] == (1,) else array
    if array.ndim != ndim:
        raise ValueError(
            f"{name} must have {ndim} axes for this plot, but has shape {array.shape}."
        )
    return array
