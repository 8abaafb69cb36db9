"""The cut of a grid: anisotropic total variation on images and volumes."""

import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.flows.edges import Edges
from jaxshape.kernels.flows.layouts import strips
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.families.chain import chain
from jaxshape.set_functions.hard_edges import scale
from jaxshape.set_functions.network import Graph, NetworkFunction, checked_weights, padded_edges
from jaxshape.set_functions.protocols import Paddable, Reweightable
from jaxshape.set_functions.pytrees import family, static
from jaxshape.support import checks
from jaxshape.support.arrays import Data, Numbers, on_device, on_host, plain


def grid(shape: int | Sequence[int], weights: Data = None) -> SetFunction:
    """Total variation on an image or volume: f(w) = Σ over axes of Σ weights·|diff(w, axis)|.

    Each axis is penalised on its own, which favours region borders that run along the axes.

    Args:
        shape: The shape of the data, such as `image.shape`.
        weights: The price of a unit jump, 1 by default. It is a scalar, or a sequence with one
            entry for each axis: a scalar, or an array of the shape of `diff(w, axis)`.

    Returns:
        A set function of that shape.

    Example:
        >>> import jaxshape as js
        >>> js.prox(js.grid((2, 2)), [[4, 0], [0, 0]], 0.75).tolist()
        [[2.5, 0.5], [0.5, 0.5]]
    """
    if isinstance(shape, int) and isinstance(weights, int):
        raise TypeError(f"The shape is one tuple: write grid(({shape}, {weights})), or use chain.")
    if np.ndim(shape) > 1:
        raise TypeError("shape must list the sides of the grid. For an image, pass image.shape.")
    sides = shape if isinstance(shape, Sequence | np.ndarray) else [shape]
    shape = tuple(checks.count(f"shape[{axis}]", side) for axis, side in enumerate(sides))
    checks.count("The number of axes", len(shape))
    if not isinstance(weights, list | tuple):
        array = plain(weights)
        weights = array if array.ndim else [weights] * len(shape)
    if len(weights) != len(shape):
        raise ValueError(
            f"weights must be a scalar or have one entry for each of the {len(shape)} axes, "
            f"but has {len(weights)}."
        )
    per_axis = tuple(
        on_device(checked_weights(f"weights[{axis}]", weight, _edge_shape(shape, axis)))
        for axis, weight in enumerate(weights)
    )
    return chain(shape[0], per_axis[0]) if len(shape) == 1 else Grid(per_axis, shape=shape)


def _edge_shape(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(side - (other == axis) for other, side in enumerate(shape))


@family
class Grid(NetworkFunction, Paddable, Reweightable):
    weights: tuple[Array, ...]
    shape: tuple[int, ...] = static()

    def edges(self) -> Edges:
        return self.listed_edges(jnp)

    def padded(self, size: int) -> SetFunction:
        """A graph, since grids of all shapes can then share a program."""
        links = padded_edges(on_host(self).listed_edges(np), len(self.shape) * size)
        places = np.arange(size, dtype=np.int32)
        places[: self.size] = strips(self.size, self.shape[-1], np)
        return PaddedGrid(links, shape=(size,), places=places)

    def listed_edges(self, xp: ModuleType) -> Edges:
        nodes = xp.arange(self.size, dtype=np.int32).reshape(self.shape)
        groups = []
        # Even edges and then odd ones: no edge then waits for the one before it in a sweep.
        for axis, parity in itertools.product(range(len(self.shape)), range(2)):
            last = self.shape[axis] - 1
            chosen = (slice(None),) * axis + (slice(min(parity, last), last, 2),)
            weights = xp.broadcast_to(self.weights[axis], _edge_shape(self.shape, axis))
            tail = nodes[chosen].ravel()
            weights = weights[chosen].ravel()
            groups.append((tail, tail + math.prod(self.shape[axis + 1 :]), weights))
        tail, head, weights = (xp.concatenate(column) for column in zip(*groups, strict=True))
        return Edges(tail, head, weights, weights)

    def layout(self) -> Array | None:
        return strips(self.size, self.shape[-1])

    def is_valid(self) -> Array:
        return checks.are_nonnegative(*self.weights, infinite=True)

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        w = w.reshape(*self.shape, *w.shape[1:])
        jumps = (jnp.diff(w, axis=axis) for axis in range(len(self.shape)))
        return Grid(tuple(map(scale, map(factor, jumps), self.weights)), shape=self.shape)

    def scaled(self, factor: Array) -> SetFunction:
        return Grid(tuple(scale(factor, weight) for weight in self.weights), shape=self.shape)


@family
class PaddedGrid(Graph):
    places: Numbers

    def layout(self) -> Array | None:
        return jnp.asarray(self.places)
