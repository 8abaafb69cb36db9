"""What only some families offer. Each caller has a generic way for the others.

A method that may return None does so where an instance lacks what its family usually has.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxshape.set_functions.base import SetFunction
from jaxshape.support.serialization import exportable


class Symmetrizable(abc.ABC):
    @abc.abstractmethod
    def symmetrized(self) -> SetFunction:
        """F(A) + F(V∖A) − F(∅) − F(V), in a family that has a solver."""


class Minimizable(abc.ABC):
    @abc.abstractmethod
    def minimize(self, gain: Array, lam: Array, parts: Array | None) -> Array:
        """The smallest minimiser of lam·F(A) − gain(A).

        With `parts`, each part is minimised alone, with the lower-numbered ones already in A.
        """


class HasGauge(abc.ABC):
    @abc.abstractmethod
    def gauge(self, s: Array) -> Array | None:
        """max s(A) / F(A) in closed form, for an s that sums to zero."""


class Pairs(NamedTuple):
    """Pairs of elements. One that is not live has no weight, or only fills a place."""

    tail: Array
    head: Array
    is_live: Array


class HasNeighbours(abc.ABC):
    @abc.abstractmethod
    def neighbours(self) -> Pairs | None:
        """The elements at the two ends of each edge."""


class Reweightable(abc.ABC):
    def can_reweight(self) -> bool:
        return True

    @abc.abstractmethod
    def reweighted(self, w: Array, factor: Callable[[Array], Array]) -> SetFunction:
        """F with the weight of each edge times `factor` of the jump of w along it.

        If F has a form for vectors, w may have a row for each element, and its jumps are rows too.
        """


class Paddable(abc.ABC):
    @abc.abstractmethod
    def padded(self, size: int) -> SetFunction | None:
        """This concrete function on a vector of `size` elements, where the added ones are free."""


class HasHiddenNodes(abc.ABC):
    """F is the partial minimum of a function of its elements and of further, hidden ones."""

    @abc.abstractmethod
    def lifted(self) -> SetFunction:
        """That function. The hidden nodes follow the elements."""

    @abc.abstractmethod
    def lift(self, w: Array) -> Array:
        """w, followed by the best values of the hidden nodes."""


@exportable
class MergeOrder(NamedTuple):
    """A sequence in which only neighbours ever merge as lam grows.

    A block stands at the mean over its positions of `z[order] − lam·subgradient`.
    """

    order: Array
    subgradient: Array


class Agglomerative(abc.ABC):
    """A family whose blocks may only ever merge, so that its path and its η have closed forms."""

    @abc.abstractmethod
    def only_merges(self) -> bool:
        """Whether this instance is known to. The other two methods need that."""

    @abc.abstractmethod
    def merge_order(self, z: Array) -> MergeOrder: ...

    @abc.abstractmethod
    def best_eta(self, w: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The best η of Theorem 1, for each block of the lattice of w."""


class KnownLattice(abc.ABC):
    @abc.abstractmethod
    def covers(self, w: Array) -> tuple[np.ndarray, np.ndarray] | None:
        """The lattice of a concrete w: labels from the highest block, and Hasse arcs."""

    def same_face(self, v: Array, w: Array) -> Array | None:
        """Whether v and w have the same lattice."""
        return None


def lifted(F: SetFunction) -> SetFunction:
    return F.lifted() if isinstance(F, HasHiddenNodes) else F


def lift(F: SetFunction, w: Array) -> Array:
    return F.lift(w) if isinstance(F, HasHiddenNodes) else w


def only_merges(F: SetFunction) -> bool:
    return isinstance(F, Agglomerative) and F.only_merges()
