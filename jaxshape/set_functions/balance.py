"""Whether F is non-negative and zero on ∅ and V, as the theory and a choice of lam need."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshape.kernels.sequences.sums import running_sums
from jaxshape.set_functions.base import SetFunction
from jaxshape.set_functions.hard_edges import softened
from jaxshape.set_functions.network import NetworkFunction
from jaxshape.support import checks


def require_balanced(F: SetFunction) -> None:
    """Refuse a concrete F that is not zero on ∅ and V, or is seen to be negative."""
    if isinstance(F, NetworkFunction):  # Every cut is, which saves compiling the test.
        return
    with jax.ensure_compile_time_eval():
        message = "F must be non-negative, and zero on ∅ and V. Use symmetrize(F)."
        checks.require_that(F, is_balanced, message)


@jax.jit
def is_balanced(F: SetFunction) -> Array:
    """A necessary test: the prefixes and suffixes of one order, and the empty set."""
    order = jnp.arange(F.size, dtype=jnp.int32)
    vertices = lax.map(softened(F, 0).marginals, jnp.stack([order, order[::-1]]))
    prefixes = running_sums(vertices[0])
    suffixes = running_sums(vertices[1, ::-1])
    rounding = 16 * jnp.finfo(F.dtype).eps * jnp.abs(vertices).sum() + F.rounding_error(vertices[0])
    empty = F.value(jnp.zeros(F.size, bool))
    worst = jnp.stack([abs(prefixes[-1]), abs(empty), -prefixes.min(), -suffixes.min()]).max()
    return ~(worst > rounding)
