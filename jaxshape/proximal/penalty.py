"""What a solver adds to a smooth loss."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.kernels.flows.group_steps import lengths
from jaxshape.proximal.problem import Problem
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.network import as_network
from jaxshape.support.arrays import Numbers


class Penalty(NamedTuple):
    """lam·f(w) + Σ l1ᵢ|wᵢ| within `bounds`, for a flat w."""

    F: SetFunction
    lam: Numbers
    l1: Array | None = None
    bounds: tuple[Array, Array] | None = None

    def value(self, w: Array) -> Array:
        # At an infinite lam the prox has already made f zero.
        total = jnp.where(jnp.isinf(self.lam), 0, self.lam) * self.F.extension(w)
        return total if self.l1 is None else total + jnp.sum(self.l1 * jnp.abs(w))

    def slope(self, w: Array) -> Array:
        slope = jnp.where(jnp.isinf(self.lam), 0, self.lam) * self.F.subgradient(w)
        return slope if self.l1 is None else slope + self.l1 * jnp.sign(w)

    def clipped(self, w: Array) -> Array:
        return w if self.bounds is None else jnp.clip(w, *self.bounds)

    def prox_problem(self, z: Array, step: Array, metric: Array | None = None) -> Problem:
        l1 = None if self.l1 is None else step * self.l1
        return Problem(self.F, z, step * self.lam, metric, l1, self.bounds)


class GroupPenalty(NamedTuple):
    """The penalty of `group_prox`, for a flat w that holds a row for each element of F."""

    F: SetFunction
    lam: Numbers

    def value(self, w: Array) -> Array:
        edges = as_network(self.F).edges()
        heights = lengths(edges.drops(w.reshape(self.F.size, -1)))
        # An edge of infinite weight costs nothing while its ends are tied.
        costs = jnp.where(heights == 0, 0, edges.forward * heights)
        return jnp.where(jnp.isinf(self.lam) | (self.lam == 0), 0, self.lam * costs.sum())

    def slope(self, w: Array) -> Array:
        edges = as_network(self.F).edges()
        jumps = edges.drops(w.reshape(self.F.size, -1))
        heights = lengths(jumps)[:, None]
        flow = jnp.where(heights == 0, 0, edges.forward[:, None] * jumps / heights)
        slope = edges.divergence(flow, self.F.size).ravel()
        return jnp.where(jnp.isinf(self.lam), 0, self.lam) * slope

    def clipped(self, w: Array) -> Array:
        return w


def adds_nothing(l1: Numbers | None, bounds: tuple[Numbers, Numbers] | None) -> bool:
    """Whether a concrete l1 and bounds leave the penalty at lam·f alone."""
    has_l1 = l1 is not None and np.asarray(l1).any()
    return not has_l1 and (bounds is None or bool(np.isinf(np.asarray(bounds)).all()))
