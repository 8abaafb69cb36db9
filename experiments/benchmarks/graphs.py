"""Images and graphs, and how every dedicated solver grows."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import maxflow
import numpy as np
import prox_tv
import skimage.data
import skimage.transform

import jaxshape as js
from experiments.benchmarks import harness, inputs
from experiments.benchmarks.harness import Row, compare
from experiments.benchmarks.sequences import ours

GROWING: dict[str, tuple[int, Callable[[int], inputs.Problem]]] = {
    "chain, 10⁶": (10**6, lambda p: (js.chain(p), inputs.steps(p), 2.0)),
    "chain, ramp, 10⁶": (10**6, lambda p: (js.chain(p), np.linspace(0, 1, p), 2.0)),
    "pairwise, 10⁶": (10**6, lambda p: (js.pairwise(p), inputs.noise(p), 1 / p)),
    "robust chain, 10⁶": (
        10**6,
        lambda p: (js.noisy_cut(js.chain(p), 0.67), inputs.with_outliers(inputs.steps(p)), 2.0),
    ),
    "camera, 512²": (512**2, inputs.image),
    "camera, lam = 0.001": (512**2, functools.partial(inputs.image, lam=1e-3)),
    "camera, lam = 10": (512**2, functools.partial(inputs.image, lam=10.0)),
    "camera, lam = 1000": (512**2, functools.partial(inputs.image, lam=1e3)),
    "volume, 64³": (64**3, inputs.volume),
    "nearest neighbours, 10⁵": (10**5, inputs.neighbours),
    "star, 10⁶": (10**6, inputs.star),
}


def camera() -> Iterator[Row]:
    F, z, lam = inputs.image(512**2)

    def describe(w: jax.Array, theirs: np.ndarray) -> str:
        single = np.abs(js.prox(F, z.astype(np.float32), lam) - np.asarray(w)).max()
        return (
            f"{harness.largest_difference(w, theirs)}; {np.unique(w).size:,} values against "
            f"{np.unique(theirs).size:,}; gap {js.solve_prox(F, z, lam).gap:.0e}; "
            f"float32 within {single:.0e}"
        )

    peer = functools.partial(prox_tv.tv1_2d, z, lam, method="kolmogorov", max_iters=200)
    yield compare(
        "camera, 512²", ours(F, z, lam), "prox_tv kolmogorov, 200 iterations", peer, describe
    )
    eight = ours(js.grid(z.shape, diagonals=True), z, lam)
    yield compare("camera, 512², with diagonals", eight, "four neighbours", ours(F, z, lam), None)
    yield harness.in_fresh_process(_large_camera)


def _large_camera() -> Row:
    call = ours(*inputs.image(1024**2))
    first, warm = (harness.timed(call)[1] for _ in range(2))
    note = f"the process peaks at {harness.peak_megabytes():.0f} MB"
    return Row("camera, 1024²", ours=warm, compiling=first - warm, note=note)


def cuts() -> Iterator[Row]:
    z = inputs.camera(512) - 0.5
    F = js.grid(z.shape)
    right_and_down = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])

    def peer(lam: float) -> np.ndarray:
        graph = maxflow.Graph[float](z.size, 2 * z.size)
        nodes = graph.add_grid_nodes(z.shape)
        graph.add_grid_edges(nodes, lam, right_and_down, symmetric=True)
        graph.add_grid_tedges(nodes, np.maximum(-z, 0), np.maximum(z, 0))
        graph.maxflow()
        return graph.get_grid_segments(nodes)

    for lam in 0.1, 1.0:
        yield compare(
            f"minimize, camera, 512², lam = {lam:g}",
            functools.partial(js.minimize, F, z, lam),
            "PyMaxflow",
            functools.partial(peer, lam),
            lambda found, mask: f"{np.sum(found[0] != mask)} pixels differ",
        )


def deblurring(side: int = 128, lam: float = 1e-3) -> Iterator[Row]:
    clean = skimage.transform.resize(skimage.data.camera() / 255, (side, side), order=1)
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    transfer = np.exp(-2 * (1.5 * np.pi) ** 2 * squares)

    def blur(w: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(transfer * jnp.fft.rfft2(w), clean.shape)

    y = blur(clean) + 0.01 * inputs.noise(side, side)

    def loss(w: jax.Array) -> jax.Array:
        return jnp.sum((blur(w) - y) ** 2) / 2

    yield _beside_primal_dual(f"deblurring with fista, camera, {side}²", loss, y, lam)
    _, misfit, start = _partial_fourier(side, 1)
    work = f"a complex image from 17% of its spectrum, {side}²"
    row = _beside_primal_dual(work, misfit, start, 5e-3)
    # The gain depends on how the phase divides each edge between the two parts.
    gains = ", ".join(f"{_gain_of_shared_blocks(side, winding):.1f}" for winding in (0.5, 1, 2))
    yield row._replace(note=f"{row.note}; gains {gains} dB over channels apart, for three phases")


def _partial_fourier(side: int, winding: float) -> tuple[np.ndarray, Callable, jax.Array]:
    """A phantom with a smooth phase, the loss of a sixth of its frequencies, and a start."""
    magnitude = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side), order=1)
    down, across = np.indices((side, side)) / side - 0.5
    clean = magnitude * np.exp(1j * (0.8 + winding * (2 * across + 3 * down**2)))
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.fftfreq(side))
    is_sampled = (np.random.default_rng(1).random(clean.shape) < 0.16) | (radius < 0.06)
    noise = 0.01 * inputs.noise(side, side, 2) @ [1, 1j]
    samples = is_sampled * (np.fft.fft2(clean, norm="ortho") + noise)

    def loss(w: jax.Array) -> jax.Array:
        misfit = is_sampled * jnp.fft.fft2(w[..., 0] + 1j * w[..., 1], norm="ortho") - samples
        return jnp.sum(misfit.real**2 + misfit.imag**2) / 2

    zero_filled = np.fft.ifft2(samples, norm="ortho")
    return clean, loss, jnp.stack([zero_filled.real, zero_filled.imag], axis=-1)


def _gain_of_shared_blocks(side: int, winding: float) -> float:
    """In decibels over channels taken apart, each at its best lam."""
    clean, loss, start = _partial_fourier(side, winding)
    F = js.grid(clean.shape)

    def error(G: js.SetFunction, lam: float, channel_axis: int | None) -> float:
        w = js.fista(loss, G, start, lam, max_steps=200, channel_axis=channel_axis).w
        return np.mean(np.abs(np.asarray(w) @ [1, 1j] - clean) ** 2)

    lams = 1.25e-3, 2.5e-3, 5e-3
    shared = min(error(F, lam, -1) for lam in lams)
    apart = min(error(js.tile(F, 2, axis=-1), lam, None) for lam in lams)
    return 10 * np.log10(apart / shared)


def _beside_primal_dual(
    work: str, loss: Callable[[jax.Array], jax.Array], start: jax.Array, lam: float
) -> Row:
    """Each solver takes the fewest steps, of a ladder, that come within 1e-6 of the minimum.

    The loss has a curvature of at most 1. A third axis of `start` holds channels.
    """
    F = js.grid(start.shape[:2])
    channel_axis = -1 if start.ndim == 3 else None

    def differences(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.diff(w, axis=0), jnp.diff(w, axis=1)

    def lengths(jumps: jax.Array) -> jax.Array:
        if channel_axis is None:
            return jnp.abs(jumps)
        return jnp.linalg.norm(jumps, axis=channel_axis, keepdims=True)

    def projected(flow: jax.Array) -> jax.Array:
        if channel_axis is None:
            return jnp.clip(flow, -lam, lam)
        return flow * (lam / jnp.maximum(lengths(flow), lam))

    @jax.jit
    def primal_dual(steps: int, dual_rate: float) -> jax.Array:
        """The method of Condat (2013) and Vũ (2013)."""
        rate = 0.99 / (0.5 + 8 * dual_rate)

        def step(_: int, state: tuple) -> tuple:
            w, flows = state
            new = w - rate * (jax.grad(loss)(w) + jax.linear_transpose(differences, w)(flows)[0])
            pairs = zip(flows, differences(2 * new - w), strict=True)
            return new, tuple(projected(flow + dual_rate * jump) for flow, jump in pairs)

        return jax.lax.fori_loop(0, steps, step, (start, differences(0 * start)))[0]

    def fista(steps: int) -> jax.Array:
        return js.fista(loss, F, start, lam, max_steps=steps, channel_axis=channel_axis).w

    least = js.fista(loss, F, start, lam, channel_axis=channel_axis).objective

    def error(w: jax.Array) -> float:
        penalty = sum(lengths(jumps).sum() for jumps in differences(w))
        return float((loss(w) + lam * penalty) / least - 1)

    def fewest(solve: Callable[[int], jax.Array], steps: int) -> int:
        while error(solve(steps)) > 1e-6 and steps < 10**5:
            steps += steps // 8
        return steps

    def describe(w: jax.Array, theirs: jax.Array) -> str:
        return (
            f"objective errors {error(w):.0e} and {error(theirs):.0e}; "
            f"{np.unique(w).size:,} values against {np.unique(theirs).size:,}"
        )

    rates = 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0
    dual_rate = min(rates, key=lambda rate: error(primal_dual(2000, rate)))
    peer = functools.partial(primal_dual, dual_rate=dual_rate)
    return compare(
        work,
        functools.partial(fista, fewest(fista, 32)),
        "a primal–dual loop with its best rate",
        functools.partial(peer, fewest(peer, 100)),
        describe,
    )


def growth() -> Iterator[Row]:
    for name, (size, make) in GROWING.items():
        large = make(size)
        small = make(size // 10)
        memory = harness.compiled_bytes(js.prox, *large) / harness.compiled_bytes(js.prox, *small)
        # Under jit neither size is padded, which would slow the smaller one alone.
        calls = [
            functools.partial(jax.jit(js.prox), F, jax.device_put(z), lam)
            for F, z, lam in (large, small)
        ]
        row = compare(name, calls[0], "a tenth of the size", calls[1], None)
        yield row._replace(compiling=np.nan, note=f"{memory:.1f} times the memory")
