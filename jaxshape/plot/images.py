"""Images and their regions."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxshape.denoising.denoise import Denoised
from jaxshape.plot.canvas import as_floats, axes
from jaxshape.support import checks
from jaxshape.training.objective import Fit

# In sides of the image.
MAX_OUTLINE_LENGTH = 20
# Colours that fit none of these, such as those of 12 bits, are stretched to their brightest.
COLOUR_SCALES = 1, 255, 65535


def image(
    fit: Denoised | Fit | ArrayLike,
    *,
    ax: Axes | None = None,
    outlines: bool | None = None,
    **style: Any,
) -> Axes:
    """Draw a grey or colour image, with its regions of equal value outlined.

    Args:
        fit: The result of `denoise` or `fista`, or an array. Colours run from 0 to 1, 255 or
            65,535, and any other range is stretched. A pixel with a missing value is blank.
        ax: The Axes to draw on. By default, those of a new figure.
        outlines: Whether to draw the outlines. By default they are left out where they would hide
            the picture.
        **style: Further arguments of `imshow`.

    Returns:
        The Axes.

    Example:
        >>> import jaxshape as js
        >>> ax = js.plot.image([[1, 1, 0], [1, 0, 0]])
    """
    if isinstance(fit, Denoised):
        fit = fit.signal
    elif isinstance(fit, Fit):
        fit = fit.w
    given = checks.real("fit", fit)
    is_colour = given.ndim == 3 and given.shape[-1] in (3, 4)
    values = as_floats("fit", given, 3 if is_colour else 2)
    ax = axes(ax)
    shown = _unit_colours(values, given.dtype) if is_colour else values
    ax.imshow(shown, **{"cmap": "gray", "interpolation": "nearest", **style})
    # Missing pixels must compare equal, and so form a region.
    finite = np.nan_to_num(values, nan=-1e300, posinf=1e300, neginf=-1e300)
    borders = []
    for axis, along in enumerate([(0.5, 0), (0, 0.5)]):
        changes = np.diff(np.atleast_3d(finite), axis=axis)
        middles = np.argwhere(changes.any(axis=2))[:, ::-1] + along[::-1]
        borders.append(np.stack([middles - along, middles + along], axis=1))
    if outlines is None:
        outlines = sum(map(len, borders)) <= MAX_OUTLINE_LENGTH * max(values.shape)
    if outlines:
        width = min(1.5, 50 / max(values.shape))
        ax.add_collection(
            LineCollection(list(np.concatenate(borders)), colors="C1", linewidths=width)
        )
    ax.set(xticks=[], yticks=[])
    return ax


def _unit_colours(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Colours from 0 to 1 for matplotlib. A pixel with a missing channel is transparent."""
    is_known = np.isfinite(values)
    known = np.where(is_known, values, 0)
    colours = known[..., :3]
    # Noise and outliers may overstep the scale of floats, but not that of whole numbers.
    bright = colours.max() if np.all(colours % 1 == 0) else np.quantile(colours, 0.99)
    scales = (scale for scale in COLOUR_SCALES if scale / 8 <= bright <= 2 * scale)
    brightest = colours.max() if colours.max() > 0 else 1
    white = 255 if dtype == np.uint8 else next(scales, brightest)
    colours = (colours / white).clip(0, 1)
    if values.shape[-1] == 3 and is_known.all():
        return colours
    alpha = known[..., 3] if values.shape[-1] == 4 else np.ones(values.shape[:2])
    opaque = next((top for top in COLOUR_SCALES if alpha.max() <= 2 * top), alpha.max())
    return np.dstack([colours, (alpha / opaque).clip(0, 1) * is_known.all(axis=-1)])
