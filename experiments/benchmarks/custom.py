"""`minimize` of a set function that a user writes: facility location, in three forms."""

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxshape as js
from experiments.benchmarks import harness
from experiments.benchmarks.harness import Row

CLIENTS = 200


def service(similarity: Array, mask: Array) -> Array:
    return jnp.where(mask[:, None], similarity, 0).max(axis=0).sum()


def service_in_numpy(similarity: Array, mask: Array) -> Array:
    def value(similarity: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.asarray(similarity)[np.asarray(mask)].max(axis=0, initial=0).sum()

    result = jax.ShapeDtypeStruct((), similarity.dtype)
    return jax.pure_callback(value, result, similarity, mask, vmap_method="sequential")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FacilityLocation(js.SetFunction):
    similarity: Array
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def value(self, mask: Array) -> Array:
        return service(self.similarity, mask)

    def marginals(self, order: Array) -> Array:
        totals = lax.cummax(self.similarity[order], axis=0).sum(axis=1)
        return jnp.zeros_like(totals).at[order].set(jnp.diff(totals, prepend=0))


def custom() -> Iterator[Row]:
    for size in 30, 100, 300, 1000:
        rng = np.random.default_rng(0)
        sites = rng.random((size, 1, 2))
        clients = rng.random((CLIENTS, 2))
        similarity = jnp.asarray(np.exp(-size * np.sum((sites - clients) ** 2, axis=2)))
        # About half of the sites then repay what they add.
        gains = rng.exponential(float(service(similarity, jnp.ones(size, bool))) / size, size)
        forms: dict[str, js.SetFunction] = {"with marginals": FacilityLocation(similarity, (size,))}
        if size <= 300:
            forms["a JAX function"] = js.set_function(size, service, similarity)
        if size <= 100:
            forms["a NumPy function"] = js.set_function(size, service_in_numpy, similarity)
        for name, F in forms.items():
            call = functools.partial(js.minimize, F, gains)
            first = harness.timed(call)[1]
            (chosen, least), warm = harness.timed(call)
            note = f"{chosen.sum()} chosen, at {least:.6f}"
            yield Row(
                f"facility location, {size} sites, {name}",
                ours=warm,
                compiling=first - warm,
                note=note,
            )
