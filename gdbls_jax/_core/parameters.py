"""Theta as users write it, a pytree, and as the methods see it: one vector."""

from __future__ import annotations

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdbls_jax._core.arrays import as_array, is_list_of_numbers
from gdbls_jax._core.validation import is_traced, usual_promotion


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of theta sits in the flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]  # These are the shapes of the leaves that are numbers.
    dtype: np.dtype
    # These are the other leaves, with their places among all.
    fixed: tuple[tuple[int, Any], ...] = ()
    labels: tuple[Any, ...] = ()  # Each shape has the labels along each axis of its pandas object.

    @staticmethod
    def of_vector(size: int, dtype: np.dtype) -> Layout:
        return Layout(jax.tree.structure(0), ((size,),), dtype)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def parts(self, theta: Any) -> list[Any]:
        """What stands in the places of the numbers."""
        skipped = dict(self.fixed)
        return [p for k, p in enumerate(self.structure.flatten_up_to(theta)) if k not in skipped]

    def assemble(self, parts: Any) -> Any:
        leaves = list(parts)
        for place, leaf in self.fixed:
            leaves.insert(place, leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def flatten(self, parts: list[Any]) -> Any:
        xp = jnp if is_traced(parts) else np
        return xp.concatenate([xp.asarray(part).astype(self.dtype).ravel() for part in parts])

    def unflatten(self, flat: Any) -> chex.ArrayTree:
        """The last axis becomes theta's leaves; leading axes are kept."""
        parts, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            parts.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.assemble(parts)

    def broadcast(self, tree: Any, name: str) -> Any:
        """The flat vector from a number, or from a pytree with a leaf for each part of theta."""
        problem, shapes = f"{name} must be a scalar or a pytree like theta0", self.shapes
        structure: Any
        given, structure = jax.tree.flatten(tree, lambda x: x is None or is_list_of_numbers(x))
        try:
            subtrees = structure.flatten_up_to(self._numbered())
        except ValueError:
            raise ValueError(f"{problem}, {self.structure}; got {structure}.") from None
        leaves = [g for g, tree in zip(given, subtrees, strict=True) for _ in jax.tree.leaves(tree)]
        for leaf, labels in zip(leaves, self.labels, strict=False):
            if labels and _labels(leaf) not in (None, labels):
                raise ValueError(
                    f"{name} and theta0 differ in their pandas labels, or their order."
                )
        if any(leaf is None for leaf in leaves):
            raise ValueError(f"{problem}, {self.structure}; got None in the place of a number.")
        leaves = [as_array(leaf, name) for leaf in leaves]
        xp = jnp if is_traced(leaves) else np
        try:
            filled = [xp.broadcast_to(b, s) for b, s in zip(leaves, shapes, strict=True)]
        except ValueError:
            found = tuple(leaf.shape for leaf in leaves)
            raise ValueError(f"{problem}, with shapes {shapes}; got {found}.") from None
        return self.flatten(filled)

    def require(self, flat: Any, is_valid: Any, rule: str) -> None:
        """Raise for the first coordinate that breaks the rule, unless the values are traced."""
        if not is_traced(flat) and not is_valid.all():
            index = np.argmin(is_valid)
            raise ValueError(f"{rule}, but {self.names()[index]} is {flat[index]}.")

    def without_fixed(self) -> Layout:
        """With None for each leaf that is not a number, as `equinox.filter` would give."""
        return dataclasses.replace(self, fixed=tuple((place, None) for place, _ in self.fixed))

    def _numbered(self) -> Any:
        return self.without_fixed().assemble(range(len(self.shapes)))

    def names(self, root: str = "theta") -> list[str]:
        names = []
        for path, k in jax.tree.leaves_with_path(self._numbered()):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            labels = self.labels[k] if self.labels else None
            axes = labels or [map(str, range(length)) for length in self.shapes[k]]
            for index in map(", ".join, itertools.product(*axes)):
                is_bare = labels and not stem
                names.append(index if is_bare else (stem or root) + (index and f"[{index}]"))
        return names


class Flattened:
    """A function that returns a pytree of arrays, as one that returns a vector.

    Once it has been called or traced, `layout` says how to take that vector apart.
    """

    layout: Layout

    def __init__(self, function: Callable, name: str = "f") -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}.")
        self.function, self.name = function, name

    def __call__(self, *inputs: Any) -> Array:
        leaves, structure = jax.tree.flatten(found := self.function(*inputs))
        is_number = (
            isinstance(leaf, jax.Array | np.ndarray | np.number | float | int) for leaf in leaves
        )
        if (
            not all(is_number)
            or any(map(jnp.iscomplexobj, leaves))
            or not sum(map(np.size, leaves))
        ):
            raise TypeError(
                f"{self.name} must return real arrays or a pytree of them, got {found!r}."
            )
        with usual_promotion():
            dtype = np.dtype(jnp.result_type(float, *leaves))
        self.layout = Layout(structure, tuple(map(np.shape, leaves)), dtype)
        return jnp.concatenate([jnp.asarray(leaf).astype(dtype).ravel() for leaf in leaves])


def flatten_start(theta0: Any, name: str = "theta0") -> tuple[Layout, Array]:
    """The widest float among the leaves is the working dtype, float32 at least."""
    paths, structure = jax.tree.flatten_with_path(theta0, is_list_of_numbers)
    fixed = _fixed_leaves(theta0, paths, name)
    given = [pair for place, pair in enumerate(paths) if place not in fixed]
    leaves = [as_array(leaf, name + jax.tree_util.keystr(path)) for path, leaf in given]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{name} has no elements; it needs at least one number.")
    floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    is_double = not floats or any(dtype.itemsize == 8 for dtype in floats)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32))
    shapes, labels = tuple(leaf.shape for leaf in leaves), tuple(_labels(g) for _, g in given)
    layout = Layout(structure, shapes, dtype, tuple(fixed.items()), labels if any(labels) else ())
    flat = layout.flatten(leaves)
    layout.require(flat, abs(flat) < np.inf, f"{name} must be finite")
    return layout, flat


def _labels(leaf: Any) -> tuple[tuple[str, ...], ...] | None:
    if not hasattr(leaf, "iloc") or all(list(a) == list(range(len(a))) for a in leaf.axes):
        return None
    return tuple(tuple(map(str, axis)) for axis in leaf.axes)


def _fixed_leaves(theta0: Any, paths: list[tuple[Any, Any]], name: str) -> dict[int, Any]:
    """The leaves that are not numbers, and the settings of modules.

    A callable pytree counts as a module if some leaf is not a number, and then its Python integers
    and flags are settings.
    """
    is_number = lambda x: isinstance(x, numbers.Number | list) or hasattr(x, "shape")  # noqa: E731
    others = [path for path, leaf in paths if not is_number(leaf)]
    nodes = jax.tree.leaves_with_path(theta0, callable) if others else []
    modules = [path for path, node in nodes if callable(node)]
    fixed = {}
    for place, ((path, leaf), kinds) in enumerate(zip(paths, _settings(theta0), strict=True)):
        kinds = (*kinds, int) if any(path[: len(m)] == m for m in modules) else kinds
        if path in others or isinstance(leaf, kinds):
            fixed[place] = leaf
            if type(leaf).__hash__ is None:
                raise TypeError(
                    f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which is not "
                    "a number and cannot be hashed. Close over it, or pass it in args."
                )
    return fixed


def _settings(node: Any, kinds: tuple[type, ...] = ()) -> Iterator[tuple[type, ...]]:
    """For each leaf, the types of number that are settings in the Equinox module that holds it.

    A Python float is one only in Equinox's own layers, where it may be a rate of dropout.
    """
    packages = [base.__module__.partition(".")[0] for base in type(node).__mro__]
    if "equinox" in packages:
        kinds = (int, float) if packages[0] == "equinox" else (int,)
    for child in jax.tree.leaves(node, lambda x: x is not node or is_list_of_numbers(x)):
        if child is node:
            yield kinds
        else:
            yield from _settings(child, kinds)
