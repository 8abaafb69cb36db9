"""The proximal optimisers on a small network, the weighted prox that Adam needs, and FISTA."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxshape as js
from experiments.benchmarks.harness import Call, Row, compare, in_fresh_process
from experiments.solver_race import squares
from experiments.training import cross_entropy

SIZE = 400_000
LAYERS = [(784, 512), (512, 512), (512, 10)]
BATCH = 256
BATCHES = 16
RATE = 1e-3
LAM = 1e-4
PENALTIES: dict[str, Callable[[tuple[int, int]], js.SetFunction]] = {
    "pairwise": lambda shape: (1 / math.prod(shape)) * js.pairwise(math.prod(shape)),
    "chain": lambda shape: js.chain(math.prod(shape)),
    "grid": js.grid,
}

COMPILED_SHAPES = [(96, 96), (96, 64), (64, 64), (64, 10)]


def weighted() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    F = js.pairwise(SIZE)
    prox = jax.jit(js.prox)
    z = jnp.asarray(rng.normal(size=SIZE))
    weights = jnp.asarray(rng.lognormal(size=SIZE))
    for strength in 0.001, 0.5, 2:
        lam = strength / SIZE
        yield compare(
            f"pairwise(400,000), log-normal weights, lam = {strength}/p",
            functools.partial(prox, F, z, lam, sample_weight=weights),
            "no weights",
            functools.partial(prox, F, z, lam),
            lambda ours, theirs: f"{np.unique(ours).size:,} and {np.unique(theirs).size:,} blocks",
        )


def _steps(optimizer: optax.GradientTransformation, count: int) -> Call:
    """A call that trains the network for `count` more steps."""
    rng = np.random.default_rng(0)
    params = [jnp.asarray(rng.normal(size=s) / math.sqrt(s[0]), jnp.float32) for s in LAYERS]
    images = jnp.asarray(rng.normal(size=(BATCHES, BATCH, LAYERS[0][0])), jnp.float32)
    labels = (images @ rng.normal(size=(LAYERS[0][0], LAYERS[-1][1]))).argmax(axis=-1)
    batches = list(zip(images, labels, strict=True))
    carry = (params, optimizer.init(params))
    taken = 0

    def loss(params: list[jax.Array], x: jax.Array, labels: Any) -> jax.Array:
        for weights in params[:-1]:
            x = jax.nn.relu(x @ weights)
        return cross_entropy(x @ params[-1], labels)

    @jax.jit
    def step(params: Any, state: Any, batch: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(params, *batch), state, params)
        return optax.apply_updates(params, updates), state

    def train() -> Any:
        nonlocal carry, taken
        for _ in range(count):
            carry = step(*carry, batches[taken % BATCHES])
            taken = taken + 1
        return carry

    return train


def training() -> Iterator[Row]:
    for name, penalty in PENALTIES.items():
        F = [penalty(shape) for shape in LAYERS]
        adam, sgd = (_steps(make(RATE, F, LAM), 1) for make in (js.proximal_adam, js.proximal_sgd))
        yield compare(f"a step of proximal_adam, {name}", adam, "proximal_sgd", sgd, None)
    yield beside_adam()


def beside_adam() -> Row:
    F = [PENALTIES["pairwise"](shape) for shape in LAYERS]
    ours = _steps(js.proximal_adam(RATE, F, LAM, every=50), 100)
    plain = _steps(optax.adam(RATE), 100)
    return compare(
        "100 steps of proximal_adam(every=50), pairwise", ours, "optax.adam", plain, None
    )


def _seconds_to_compile(shapes: list[tuple[int, ...]], by_row: bool = False) -> float:
    """The processor time to trace and compile a step of `proximal_adam` with `pairwise`."""
    params = [jnp.zeros(shape, jnp.float32) for shape in shapes]
    if by_row:
        F = [js.tile(js.pairwise(columns), rows) for rows, columns in shapes]
    else:
        F = [js.pairwise(leaf.size) for leaf in params]
    optimizer = js.proximal_adam(RATE, [(k + 1) * G for k, G in enumerate(F)], LAM)
    state = optimizer.init(params)
    start = time.process_time()
    jax.jit(optimizer.update).lower(params, state, params).compile()
    return time.process_time() - start


def compiling() -> Iterator[Row]:
    """The ratios are of processor time to compile, each in a process of its own."""
    seconds = functools.partial(in_fresh_process, _seconds_to_compile)
    work = "compiling a step of proximal_adam, pairwise"
    one = seconds(COMPILED_SHAPES[:1])
    yield Row(f"{work}, one leaf of 96 × 96", ours=one)
    twelve = seconds(3 * COMPILED_SHAPES)
    yield Row(f"{work}, 12 leaves of 4 shapes", "one leaf", twelve, one)
    many = seconds(12 * COMPILED_SHAPES)
    yield Row(f"{work}, 48 leaves of those shapes", "the 12", many, twelve)
    tiled = seconds([(256, 96)], True)
    yield Row(f"{work}, a tile of 256 rows of 96", "one row", tiled, seconds([(96,)]))


def regression() -> Iterator[Row]:
    """Least squares under a chain, on independent columns."""
    rng = np.random.default_rng(0)
    F = js.chain(1000)
    X = rng.normal(size=(500, 1000))
    y = X @ np.repeat(rng.integers(-2, 3, 10), 100) + rng.normal(size=len(X))
    data = jnp.asarray(X), jnp.asarray(y)
    yield compare(
        "regress under a chain, 500 × 1,000 independent columns",
        lambda: js.regress(F, X, y, 0.1, intercept=False).w,
        "fista",
        lambda: js.fista(squares, F, np.zeros(1000), 0.1, args=data).w,
    )
