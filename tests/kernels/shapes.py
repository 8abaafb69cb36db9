"""Long sequences that strain the one-dimensional kernels."""

import numpy as np

SIZE = 40_000
SHAPES = {
    "noise": lambda rng: rng.normal(size=SIZE),
    "sorted": lambda rng: np.linspace(0, 1, SIZE),
    "reversed": lambda rng: np.linspace(1, 0, SIZE),
    "stairs": lambda rng: np.arange(SIZE) // 3 / SIZE,
    "concave": lambda rng: -(np.linspace(-1, 1, SIZE) ** 2),
    "rough slope": lambda rng: np.linspace(0, 1, SIZE) + 1e-4 * rng.normal(size=SIZE),
    "constant": lambda rng: np.full(SIZE, 0.1),
    "alternating": lambda rng: (-1.0) ** np.arange(SIZE),
    "tied": lambda rng: rng.integers(-1, 2, SIZE) * rng.choice([-1.0, 1.0], SIZE),
    "near ties": lambda rng: np.append(1 + 1e-13 * rng.normal(size=SIZE - 2), [-1e9, 1e9]),
    "all scales": lambda rng: rng.normal(size=SIZE) * 10.0 ** rng.integers(-20, 20, SIZE),
}
