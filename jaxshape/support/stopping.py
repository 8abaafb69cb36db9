"""The default limits of the solvers of a loss plus a penalty."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxshape.support import checks
from jaxshape.support.arrays import Numbers

MAX_STEPS = 50_000


def checked_tol(tol: ArrayLike | None, dtype: np.dtype) -> Numbers:
    default = max(1e-8, 8 * float(jnp.finfo(dtype).eps))
    return checks.nonnegative("tol", default if tol is None else tol, dtype=dtype)
