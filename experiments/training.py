"""What the experiments with optax share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

Samples = tuple[np.ndarray, np.ndarray]


def split_digits(seed: int) -> tuple[Samples, Samples]:
    """Two thirds of scikit-learn's 8×8 digits (Alpaydin and Kaynak) for training, and the rest."""
    images, labels = load_digits(return_X_y=True)
    is_held_out = np.random.default_rng(seed).permutation(labels.size) < labels.size // 3
    return (images[~is_held_out] / 16, labels[~is_held_out]), (
        images[is_held_out] / 16,
        labels[is_held_out],
    )


def train(optimizer: Any, loss: Callable[[Any], Array], params: Any, steps: int) -> tuple[Any, Any]:
    def step(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


def train_on_batches(
    optimizer: Any, loss: Callable[[Any, Any], Array], params: Any, batches: Any
) -> Any:
    """The parameters after one step for each batch, along the first axis of `batches`."""

    def step(carry: tuple[Any, Any], batch: Any) -> tuple[tuple[Any, Any], None]:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return params


def cross_entropy(logits: Array, labels: np.ndarray) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
