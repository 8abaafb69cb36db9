"""The symmetric part of a set function."""

import jax.numpy as jnp
from jax import Array

from jaxshape.set_functions.base import SetFunction, Sum, require_set_function
from jaxshape.set_functions.protocols import Symmetrizable
from jaxshape.set_functions.pytrees import family, static


def symmetrize(G: SetFunction) -> SetFunction:
    """The symmetric part of a set function: F(A) = G(A) + G(V∖A) − G(∅) − G(V).

    It turns any submodular G into a penalty that is non-negative and zero on constant vectors. Cuts
    and cardinality functions keep their fast solver.

    Args:
        G: A set function.

    Returns:
        A set function of G's shape.

    Example:
        >>> import jaxshape as js
        >>> one_way = js.cut(2, [(0, 1)], directed=True)
        >>> js.prox(js.symmetrize(one_way), [0, 6], 1.0).tolist()
        [1.0, 5.0]
    """
    require_set_function(G, "G")
    if isinstance(G, Sum):
        return symmetrize(G.left) + symmetrize(G.right)
    return G.symmetrized() if isinstance(G, Symmetrizable) else Symmetrized(G, shape=G.shape)


@family
class Symmetrized(SetFunction):
    inner: SetFunction
    shape: tuple[int, ...] = static()

    def value(self, mask: Array) -> Array:
        G = self.inner.value
        everything = jnp.ones_like(mask)
        return (G(mask) + G(~mask)) - (G(everything) + G(~everything))

    def is_valid(self) -> Array:
        return self.inner.is_valid()

    def marginals(self, order: Array) -> Array:
        return self.inner.marginals(order) - self.inner.marginals(order[::-1])
