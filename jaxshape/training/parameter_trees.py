"""Matching penalties, parameters, updates and labels by the names of their leaves.

Frameworks hold one model in several trees: Flax NNX wraps arrays in variables in some calls and
not in others, and Equinox has functions in a model where its gradients have None. So the trees are
compared by their keys, indices and attribute names, whatever their containers.
"""

import numbers
import sys
from collections.abc import Callable, Container, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshape.set_functions.base import SetFunction
from jaxshape.support.arrays import PyTree, private_copy

Path = tuple[str, ...]


def is_entry(node: object) -> bool:
    """Whether `node` ends a branch of a tree of penalties."""
    return node is None or isinstance(node, SetFunction)


def describe(path: Path) -> str:
    return "params" + "".join(f"[{name if name.isdigit() else repr(name)}]" for name in path)


def arrays_by_path(tree: object) -> dict[Path, Array]:
    return {path: leaf for path, leaf in _leaves(tree) if _is_array(leaf)}


def map_by_path(visit: Callable[[Path, Array], object], tree: PyTree) -> PyTree:
    """`tree` with each leaf replaced by `visit(path, leaf)`."""
    return jax.tree.unflatten(jax.tree.structure(tree), [visit(*pair) for pair in _leaves(tree)])


def only_arrays(tree: PyTree) -> PyTree:
    """`tree` with None for leaves such as activation functions."""
    return jax.tree.map(lambda leaf: leaf if _is_array(leaf) else None, tree)


def only_paths(tree: PyTree, paths: Container[Path]) -> PyTree:
    """`tree` with None for the leaves at other paths."""
    return map_by_path(lambda path, leaf: leaf if path in paths else None, tree)


def with_private_copies(tree: PyTree) -> PyTree:
    """`tree` with copies of its NumPy arrays, which the caller may overwrite while a step runs."""

    def copied(leaf: object) -> object:
        # A masked array stays as it is, for JAX to refuse.
        if isinstance(leaf, np.ndarray) and not np.ma.isMaskedArray(leaf):
            return private_copy(leaf)
        return leaf

    return jax.tree.map(copied, tree)


def penalties_by_path(F: object, params: object) -> dict[Path, SetFunction]:
    """The set function of each penalised array."""
    return dict(_match(F, params, ()))


def require_fit(F: SetFunction, path: Path, leaf: Array) -> None:
    require_real(describe(path), leaf)
    if F.shape not in (jnp.shape(leaf), (jnp.size(leaf),)):
        raise ValueError(
            f"{describe(path)} has shape {jnp.shape(leaf)}, but its F has shape {F.shape}. "
            "Each leaf needs an F of its own shape or size, or None to leave it alone, so give F "
            "as a tree like the parameters. For an F on each row or filter of a leaf, use tile."
        )


def require_real(name: str, leaf: Array) -> None:
    if jnp.iscomplexobj(leaf):
        raise TypeError(
            f"{name} is complex, but a penalty needs real values, which have an order. Store the "
            "real and imaginary parts as real arrays, or give None for this leaf in F."
        )


def stored_set_functions(tree: object, path: Path = ()) -> Iterator[Path]:
    """The places where `tree` holds a set function with float leaves, which have gradients."""
    tree = _unwrapped(tree)
    if not isinstance(tree, SetFunction):
        for name, child in _children(tree).items():
            yield from stored_set_functions(child, (*path, name))
    elif any(jnp.issubdtype(jnp.result_type(a), jnp.inexact) for a in _arrays(tree)):
        yield path


def _match(entry: object, node: object, path: Path) -> Iterator[tuple[Path, SetFunction]]:
    entry = _unwrapped(entry)
    node = _unwrapped(node)
    if entry is None or not _arrays(node):
        return
    children = _children(node)
    if isinstance(entry, SetFunction):
        # Mapping a model to None leaves the empty shell of any set function that it stores.
        if type(entry) is type(node) and not jax.tree.leaves(entry):
            return
        if not children:
            yield path, entry
        entries: dict[str, object] = {n: entry for n in children if _needs_entry(children[n])}
    else:
        entries = _children(entry)
        _require_same_names(entries, children, path)
    for name, child in children.items():
        yield from _match(entries.get(name), child, (*path, name))


def _require_same_names(
    entries: dict[str, object], children: dict[str, object], path: Path
) -> None:
    """A misspelt name must not leave a leaf unpenalised."""
    unknown = [n for n in entries if n not in children and jax.tree.leaves(entries[n], _is_penalty)]
    missing = [n for n in children if n not in entries and _needs_entry(children[n])]
    if unknown:
        cause = f"There is no {describe((*path, unknown[0]))}"
        cause += f", only {', '.join(children)}" if children else ""
    elif missing:
        cause = f"F has no entry for {describe((*path, missing[0]))}"
    elif not children:
        cause = f"{describe(path)} is one array, but F has a tree there"
    else:
        return
    raise ValueError(
        "F must be one set function, or a tree with the structure of params that has None "
        f"for the leaves left alone. {cause}."
    )


def _needs_entry(node: object) -> bool:
    """Whether `node` has arrays besides those of set functions."""
    return any(_is_array(x) and not _is_penalty(x) for x in jax.tree.leaves(node, _is_penalty))


def _is_penalty(node: object) -> bool:
    return isinstance(node, SetFunction)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, numbers.Number) or (hasattr(leaf, "shape") and hasattr(leaf, "dtype"))


def _arrays(tree: object) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_array(leaf)]


def _leaves(tree: PyTree, path: Path = ()) -> Iterator[tuple[Path, Array]]:
    """Paths and leaves, in the order of `jax.tree.leaves`."""
    tree = _unwrapped(tree)
    if jax.tree_util.all_leaves([tree]):
        yield path, tree
    for name, child in _children(tree).items():
        yield from _leaves(child, (*path, name))


def _children(node: object) -> dict[str, object]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    named = [(jax.tree_util.keystr(keys, simple=True), child) for keys, child in pairs if keys]
    children = dict(named)
    if len(children) < len(named):
        names = [name for name, _ in named]
        raise ValueError(f"Leaves are matched by name, but the keys {names} repeat one. Rename it.")
    return children


def _unwrapped(node: object) -> object:
    """The content of an NNX variable. Flax is optional, and loaded wherever a variable exists."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not isinstance(node, nnx.Variable):
        return node
    (content,) = _children(node).values()
    return content
