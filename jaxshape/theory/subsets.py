"""F on all subsets of a few elements, as a table indexed by bit masks."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshape.set_functions.base import SetFunction, require_set_function
from jaxshape.support import checks

MAX_ELEMENTS = 20
# How many entries of masks are held at a time.
ENTRIES_AT_ONCE = 2**16


class Table:
    """F(given ∪ C) − F(given), for each subset C of `elements`."""

    def __init__(self, F: SetFunction, elements: np.ndarray, given: np.ndarray) -> None:
        self.size = elements.size
        bits = np.full(F.size, -1, np.int32)
        bits[elements] = np.arange(self.size)
        # A few lengths serve all sizes, so that blocks of many sizes compile only a few times.
        padded = self.size + (-self.size % 4 if self.size < 12 else 0)
        values = np.asarray(_tabulate(F, bits, given, count=1 << padded))[: 1 << self.size]
        if not np.isfinite(values).all():
            raise ValueError("F is not finite on every set.")
        self.rounding = 32 * float(np.finfo(values.dtype).eps) * float(np.abs(values).max())
        self.values = values.astype(np.float64) - values[0]
        self.codes = np.arange(1 << self.size)
        self.everything = (1 << self.size) - 1

    @staticmethod
    def of(caller: str, F: SetFunction, limit: int) -> "Table":
        require_set_function(F)
        checks.require_concrete(caller, F)
        checks.require_size(f"The size p for {caller}", F.size, limit, "It enumerates subsets.")
        return Table(F, np.arange(F.size), np.zeros(F.size, bool))

    def masks(self, codes: np.ndarray | int) -> np.ndarray:
        return (np.asarray(codes)[..., None] >> np.arange(self.size)) & 1 == 1

    def subsets(self, code: int) -> np.ndarray:
        """Ascending, from the empty set to `code` itself."""
        found = np.zeros(1, np.int64)
        for bit in bits_of(code):
            found = np.concatenate([found, found | bit])
        return found

    def minor(self, code: int, given: int) -> np.ndarray:
        """F(given ∪ C) − F(given) for C in `subsets(code)`. Reversed, it lists the complements."""
        return self.values[given | self.subsets(code)] - self.values[given]

    def is_inseparable(self, code: int, given: int = 0) -> bool:
        minor = self.minor(code, given)
        return bool(np.all((minor + minor[::-1])[1:-1] > minor[-1] + self.rounding))


def bits_of(code: int) -> Iterator[int]:
    return (1 << i for i in range(code.bit_length()) if code >> i & 1)


def best_eta(minor: np.ndarray) -> float:
    """The best η of a block, from its minor: the least slack per min(|C|, |A∖C|) / |A|."""
    share = np.bitwise_count(np.arange(minor.size))[1:-1] / (minor.size - 1).bit_length()
    slack = minor[1:-1] - share * minor[-1]
    return float(np.min(slack / np.minimum(share, 1 - share), initial=np.inf))


@jax.jit(static_argnames="count")
def _tabulate(F: SetFunction, bits: Array, given: Array, *, count: int) -> Array:
    def value(code: Array) -> Array:
        is_bit_set = (code >> jnp.maximum(bits, 0)) & 1 == 1
        return F.value(given | ((bits >= 0) & is_bit_set))

    # A power of two, so that it divides `count`.
    masks_that_fit = max(ENTRIES_AT_ONCE // F.size, 1)
    at_once = min(count, 1 << (masks_that_fit.bit_length() - 1))
    return lax.map(value, jnp.arange(count, dtype=jnp.int32), batch_size=at_once)
