"""The cut of a grid: anisotropic total variation on images and volumes."""

import dataclasses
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
from jaxshape.support.arrays import Data, Numbers, namespace, on_device, on_host, plain

Offset = tuple[int, ...]  # from the tail of an edge to its head, along each axis


def grid(shape: int | Sequence[int], weights: Data = None, diagonals: bool = False) -> SetFunction:
    """Total variation on an image or volume: f(w) = Σ over axes of Σ weights·|diff(w, axis)|.

    Each axis is penalised on its own, which favours region borders that run along the axes.
    With `diagonals`, a straight border costs its length if it runs along an axis or a diagonal,
    and among square pixels at most 8.3% more otherwise (Boykov and Kolmogorov, 2003).

    Args:
        shape: The shape of the data, such as `image.shape`.
        weights: The price of a unit jump, 1 by default. It is a scalar, or a sequence with one
            entry for each axis: a scalar, or an array of the shape of `diff(w, axis)`.
            For pixels of unequal sides, use 1 / spacing.
        diagonals: Join each pixel of an image to eight neighbours. The weights must then be finite
            scalars. With weights (u, v), a unit jump costs u for each pixel of a border between
            rows, v between columns, and √(u² + v²) along a diagonal.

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
    if diagonals:
        return _with_diagonals(shape, weights)
    per_axis = tuple(
        on_device(checked_weights(f"weights[{axis}]", weights[axis], _edge_shape(shape, offset)))
        for axis, offset in enumerate(_along_axes(len(shape)))
    )
    return chain(shape[0], per_axis[0]) if len(shape) == 1 else Grid(per_axis, shape=shape)


def _with_diagonals(shape: tuple[int, ...], weights: Data) -> SetFunction:
    if len(shape) != 2:
        raise ValueError(
            f"diagonals=True needs two axes, but shape is {shape}. Leave any channels out of the "
            "shape. For a stack of images, use tile."
        )
    prices = []
    for axis, weight in enumerate(weights):
        name = f"weights[{axis}]"
        if weight is not None and plain(weight).ndim:
            raise ValueError(
                f"With diagonals=True, {name} must be a scalar, since the diagonal edges take "
                "their weight from both axes. For a weight on each edge, use cut."
            )
        prices.append(on_host(checks.nonnegative(name, 1 if weight is None else weight, ())))
    between_rows, between_columns = prices
    slanted = namespace(*prices).hypot(between_rows, between_columns)
    # For each pixel, a border along an axis cuts one straight edge and two diagonal ones. A slanted
    # border cuts one straight edge of each kind and two diagonal ones. These weights solve that.
    vertical = slanted - between_columns
    horizontal = slanted - between_rows
    diagonal = (between_rows + between_columns - slanted) / 2
    per_offset = vertical, horizontal, diagonal, diagonal
    return DiagonalGrid(tuple(map(on_device, per_offset)), shape=shape)


def _along_axes(count: int) -> tuple[Offset, ...]:
    return tuple(tuple(int(other == axis) for other in range(count)) for axis in range(count))


def _edge_shape(shape: tuple[int, ...], offset: Offset) -> tuple[int, ...]:
    return tuple(side - abs(step) for side, step in zip(shape, offset, strict=True))


def _tails(offset: Offset) -> tuple[slice, ...]:
    """The index of the pixels that have a neighbour at this offset."""
    return tuple({1: slice(-1), 0: slice(None), -1: slice(1, None)}[step] for step in offset)


def _heads(offset: Offset) -> tuple[slice, ...]:
    return _tails(tuple(-step for step in offset))


@family
class Grid(NetworkFunction, Paddable, Reweightable):
    weights: tuple[Array, ...]  # for each offset
    shape: tuple[int, ...] = static()

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return _along_axes(len(self.shape))

    def stride(self, offset: Offset) -> int:
        """The offset in a flat array."""
        return sum(step * math.prod(self.shape[axis + 1 :]) for axis, step in enumerate(offset))

    def strides(self) -> tuple[int, ...]:
        """The distinct strides of the edges, with those of the axes first."""
        used = (offset for offset in self.offsets if all(_edge_shape(self.shape, offset)))
        return tuple(dict.fromkeys(map(self.stride, used)))

    def edges(self) -> Edges:
        return self.listed_edges(jnp)

    def padded(self, size: int) -> SetFunction:
        """A graph, since grids of all shapes can then share a program."""
        links = padded_edges(on_host(self).listed_edges(np), len(self.offsets) * size)
        places = np.arange(size, dtype=np.int32)
        places[: self.size] = strips(self.size, self.shape[-1], np)
        return PaddedGrid(links, shape=(size,), places=places)

    def listed_edges(self, xp: ModuleType) -> Edges:
        nodes = xp.arange(self.size, dtype=np.int32).reshape(self.shape)
        groups = []
        # Even edges and then odd ones: no edge then waits for the one before it in a sweep.
        for index, parity in itertools.product(range(len(self.offsets)), range(2)):
            offset = self.offsets[index]
            tails = nodes[_tails(offset)]
            weights = xp.broadcast_to(self.weights[index], tails.shape)
            chosen = (slice(None),) * offset.index(1) + (slice(parity, None, 2),)
            tail = tails[chosen].ravel()
            groups.append((tail, tail + self.stride(offset), weights[chosen].ravel()))
        tail, head, weights = (xp.concatenate(column) for column in zip(*groups, strict=True))
        return Edges(tail, head, weights, weights)

    def layout(self) -> Array | None:
        return strips(self.size, self.shape[-1])

    def is_valid(self) -> Array:
        return checks.are_nonnegative(*self.weights, infinite=True)

    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        w = w.reshape(*self.shape, *w.shape[1:])
        jumps = (w[_heads(offset)] - w[_tails(offset)] for offset in self.offsets)
        weights = tuple(map(scale, map(factor, jumps), self.weights))
        return dataclasses.replace(self, weights=weights)

    def scaled(self, factor: Array) -> SetFunction:
        weights = tuple(scale(factor, weight) for weight in self.weights)
        return dataclasses.replace(self, weights=weights)


@family
class DiagonalGrid(Grid):
    @property
    def offsets(self) -> tuple[Offset, ...]:
        return (1, 0), (0, 1), (1, 1), (1, -1)


@family
class PaddedGrid(Graph):
    places: Numbers

    def layout(self) -> Array | None:
        return jnp.asarray(self.places)
