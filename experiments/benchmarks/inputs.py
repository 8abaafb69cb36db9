"""Seeded inputs."""

import numpy as np
import skimage.data
import skimage.transform
from scipy.spatial import KDTree

import jaxshape as js

Problem = tuple[js.SetFunction, np.ndarray, float]


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape)


def levels(p: int, length: int = 100) -> np.ndarray:
    """Flat stretches, whose heights have a deviation of 3."""
    return np.repeat(3 * np.random.default_rng(1).normal(size=p // length), length)


def steps(p: int, length: int = 100) -> np.ndarray:
    return levels(p, length) + noise(p)


def with_outliers(z: np.ndarray) -> np.ndarray:
    return z + 20 * np.random.default_rng(2).choice([-1, 0, 1], z.shape, p=[0.025, 0.95, 0.025])


def camera(side: int) -> np.ndarray:
    """scikit-image's camera in [0, 1], plus noise of deviation 0.1."""
    clean = skimage.transform.resize(skimage.data.camera() / 255, (side, side), order=1)
    return clean + 0.1 * noise(side, side)


def image(size: int, lam: float = 0.1) -> Problem:
    z = camera(round(size**0.5))
    return js.grid(z.shape), z, lam


def volume(size: int) -> Problem:
    """A ball in a cube."""
    side = round(size ** (1 / 3))
    radius = np.linalg.norm(np.indices((side,) * 3) / side - 0.5, axis=0)
    return js.grid(radius.shape), (radius < 0.3) + 0.3 * noise(*radius.shape), 0.1


def neighbours(size: int) -> Problem:
    """Random points in a square, each joined to its 5 nearest."""
    points = np.random.default_rng(3).uniform(size=(size, 2))
    nearest = KDTree(points).query(points, 6)[1][:, 1:]
    edges = np.stack([np.repeat(np.arange(size), 5), nearest.ravel()], axis=1)
    return js.cut(size, edges), np.floor(3 * points).sum(axis=1) + 0.3 * noise(size), 0.1


def star(size: int) -> Problem:
    edges = np.stack([np.zeros(size - 1, int), np.arange(1, size)], axis=1)
    return js.cut(size, edges), noise(size), 0.5
