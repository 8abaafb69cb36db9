"""The pairs of neighbours of any set function, as far as it has them."""

import jax.numpy as jnp

from jaxshape.set_functions.base import SetFunction, Sum
from jaxshape.set_functions.protocols import HasNeighbours, Pairs


def neighbours(F: SetFunction) -> Pairs | None:
    """The elements at the two ends of all edges that F or its terms have."""
    if isinstance(F, Sum):
        found = [pairs for G in (F.left, F.right) if (pairs := neighbours(G)) is not None]
        return Pairs(*map(jnp.concatenate, zip(*found, strict=True))) if found else None
    return F.neighbours() if isinstance(F, HasNeighbours) else None
