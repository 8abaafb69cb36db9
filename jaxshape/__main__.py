"""`python -m jaxshape`: whether the solvers compile as they should on this installation."""

import platform
import sys
from importlib import metadata

import jax
import numpy as np

import jaxshape as js
from jaxshape.kernels.xla import compiled

SIDE = 50
# The prox moves each half of a step from 0 to 1 toward the other by this much.
SHRINKAGE = 0.1
TOLERANCE = 1e-5


def faults(F: js.SetFunction, edges_cut: int) -> list[str]:
    """What is wrong with the prox of a step, whose two halves `edges_cut` edges of F join."""
    half = SIDE**2 // 2
    z = np.repeat(np.arange(2, dtype=np.float32), half).reshape(F.shape)
    arguments = F, z, np.float32(SHRINKAGE * half / edges_cut)
    # Other devices take whole-array steps, and have no scalar loops to check.
    found = compiled.faults(js.prox, *arguments) if jax.default_backend() == "cpu" else []
    w = np.asarray(jax.jit(js.prox)(*arguments))
    error = np.abs(w - np.clip(z, SHRINKAGE, 1 - SHRINKAGE)).max()
    return found if error <= TOLERANCE else [*found, f"the answer is wrong by {error:.2g}"]


def main() -> int:
    """Print a report, and return the exit status."""
    print(f"jaxshape {js.__version__} on Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{n} {metadata.version(n)}" for n in ("jax", "jaxlib", "optax", "numpy")))
    print("Devices:", ", ".join(map(str, jax.devices())), flush=True)
    success = "the answer is right"
    if jax.default_backend() == "cpu":
        success = f"the loops are native and copy no buffer, and {success}"
    cases = {"Chain": (js.chain(SIDE**2), 1), "Grid": (js.grid((SIDE, SIDE)), SIDE)}
    has_failed = False
    for name, (F, edges_cut) in cases.items():
        found = faults(F, edges_cut)
        print(f"{name}: {'; '.join(found) or success}.", flush=True)
        has_failed |= bool(found)
    if has_failed:
        print("The check failed. Install another version of jax and jaxlib, such as 0.10.2.")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
