"""The user's `f`, checked, as a function of the flat parameter vector; and its derivatives.

A Hessian-vector product is the derivative of the gradient along the vector (Pearlmutter, 1994).
"""

from __future__ import annotations

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gdbls_jax._core.arrays import check_integers_fit, is_key
from gdbls_jax._core.backend import on_host
from gdbls_jax._core.parameters import Layout
from gdbls_jax._objective.tolerances import MARGIN
from gdbls_jax._samples.batch import sample_axes
from gdbls_jax._tracing import indexing, missing, smoothness
from gdbls_jax._tracing.fingerprint import Fingerprint
from gdbls_jax._tracing.footprint import count_operations
from gdbls_jax._tracing.interpreter import shapes_of
from gdbls_jax._tracing.program import Program, Traced, trace

_Map = Callable[[Array], Array]

_facts: weakref.WeakKeyDictionary[Program, dict[str, Any]] = weakref.WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """A pytree, whose leaves are the arrays that `f` closes over or gets in `args`."""

    function: Traced  # It gives the value in theta's dtype, and then in its own.
    args: list[Any]

    def one(self, x: Array, sample: chex.ArrayTree) -> Array:
        return (_in_forward_mode if self.needs_forward_mode() else _value)(self, x, sample)

    def each(self, x: Array, samples: chex.ArrayTree) -> Array:
        return jax.vmap(self.one, (None, sample_axes(samples)))(x, samples)

    def each_with_grad(self, x: Array, samples: chex.ArrayTree) -> tuple[Array, Array]:
        return jax.vmap(jax.value_and_grad(self.one), (None, sample_axes(samples)))(x, samples)

    def total(self, x: Array, samples: chex.ArrayTree, weights: Array) -> Array:
        return self.each(x, samples) @ weights

    def hessian(self, x: Array, samples: chex.ArrayTree, weights: Array) -> Callable:
        """The product of the total's Hessian with a vector."""

        def grad(x: Array) -> Array:
            return jax.grad(self.total)(x, samples, weights)

        return _hessian_product(grad, x, self.function.program.fingerprint)

    def one_without_rejection(self, x: Array, sample: chex.ArrayTree) -> Array:
        """For the search for jumps."""
        program = self.function.program
        if "random_gamma" not in program.fingerprint.primitives or self.needs_forward_mode():
            return self.one(x, sample)
        inputs = *self.function.constants, x, *jax.tree.leaves(sample), *self.args
        return smoothness.run_without_rejection(program.jaxpr, inputs)[0]

    @property
    def operations(self) -> float:
        """About how many one evaluation takes."""
        return self._fact("operations", lambda jaxpr, _: 1 + count_operations(jaxpr))

    def can_kink(self) -> bool:
        is_forward = self.needs_forward_mode()
        return self._fact("kink", functools.partial(smoothness.can_kink, is_forward=is_forward))

    def can_jump(self) -> bool:
        return self._fact("jump", smoothness.can_jump)

    @property
    def has_callback(self) -> bool:
        return "pure_callback" in self.function.program.fingerprint.primitives

    def calls_back(self) -> bool:
        """Whether its derivatives may come from a callback, which each product would run again."""
        return self.has_callback and bool(self.function.program.fingerprint.rules)

    def lacks_gradient(self) -> bool:
        """Whether theta goes into a callback that has no derivative rule, as in a `blackbox`."""
        refusal = functools.partial(_defeats_reverse_mode, cause="callbacks do not support")
        return self.has_callback and self._fact("no gradient", refusal)

    def needs_forward_mode(self) -> bool:
        has_loop = "while" in self.function.program.fingerprint.primitives
        return has_loop and self._fact("forward", _defeats_reverse_mode)

    @functools.cached_property
    def _known(self) -> dict[str, Any]:
        """Finding them compares whole jaxprs, which is too slow to do at every step."""
        return _facts.setdefault(self.function.program, {})

    def _fact(self, name: str, analysis: Callable[[Any, int], Any]) -> Any:
        """Each is worked out once, from the jaxpr and the place of x among its inputs."""
        program, known = self.function.program, self._known
        if name not in known:
            with on_host(False):  # `f` may hold a solve of its own.
                known[name] = analysis(program.jaxpr, len(self.function.constants))
        return known[name]

    def can_swallow_nan(self) -> bool:
        return self._fact("compares", lambda jaxpr, _: missing.compares(jaxpr))

    def swallows_nan(self, x: Array, samples: chex.ArrayTree) -> Array:
        """For each sample, whether it holds a NaN that decides a comparison."""

        def one(flips: Array, z: chex.ArrayTree) -> Array:
            leaves = jax.tree.leaves(z)
            has_nan = jnp.array(
                [jnp.any(leaf != leaf) for leaf in leaves if not is_key(leaf)]
            ).any()
            inputs = *self.function.constants, x, *leaves, *self.args
            return missing.run_flipped(self.function.program.jaxpr, inputs, flips & has_nan)[0]

        each = jax.vmap(one, (None, sample_axes(samples)))
        plain, flipped = lax.map(lambda flips: each(flips, samples), jnp.array([False, True]))
        return ~jnp.isnan(plain) & (plain != flipped)

    def bad_index_test(self, sample: chex.ArrayTree) -> Callable | None:
        """A function of x and samples that flags each; None if no index depends on a sample."""
        program, constants = self.function.program.jaxpr, self.function.constants
        keys = [is_key(z) for z in jax.tree.leaves(sample)]
        origins = [indexing.OTHER if is_key else indexing.RAW for is_key in keys]
        origins = (
            [indexing.OTHER] * (len(constants) + 1) + origins + [indexing.OTHER] * len(self.args)
        )
        if not indexing.is_indexed(program, origins):
            return None

        def one(change: Array, x: Array, z: chex.ArrayTree) -> Array:
            inputs = *constants, x, *jax.tree.leaves(z), *self.args
            return indexing.run_corrupted(program, inputs, origins, change)[0]

        def differ(x: Array, samples: chex.ArrayTree) -> Array:
            each = jax.vmap(one, (None, None, sample_axes(samples)))
            changes = jnp.array([indexing.NONE, indexing.CORRUPT, indexing.REPAIR])
            plain, corrupted, repaired = lax.map(lambda change: each(change, x, samples), changes)
            return jnp.where(jnp.isnan(plain), ~jnp.isnan(repaired), plain != corrupted)

        return differ


def _value(loss: Loss, x: Array, sample: chex.ArrayTree) -> Array:
    return loss.function(x, sample, loss.args)[0]


def _defeats_reverse_mode(jaxpr: Any, place: int, cause: str = "while_loop") -> bool:
    """Whether JAX refuses for this cause. It does not know how much a `while` loop would store."""
    grad = jax.grad(lambda *inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs)[0].sum(), place)
    try:
        jax.eval_shape(grad, *shapes_of(jaxpr.invars))
    except ValueError as error:
        return cause in str(error)
    return False


def _in_forward_mode(*inputs: Any) -> Array:
    """`_value`, whose tangent is a product with a gradient that forward mode has found."""
    leaves, structure = jax.tree.flatten(inputs)

    def value(*leaves: Any) -> Array:
        return _value(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moved = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        grads, found = jax.jacfwd(lambda *a: (value(*a),) * 2, moved, has_aux=True)(*primals)
        terms = (
            jnp.tensordot(grad, tangents[k], tangents[k].ndim)
            for grad, k in zip(grads, moved, strict=True)
        )
        return found, sum(terms, jnp.zeros_like(found)).astype(found.dtype)

    wrapped = jax.custom_jvp(value)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)


def _hessian_product(grad: _Map, x: Array, model: Fingerprint) -> _Map:
    """v -> H v, in the first of three ways that the custom derivative rules allow."""
    if not model.rules:
        return _forward_over_reverse(grad, x)
    for way in (_forward_over_reverse, _reverse_over_reverse):
        try:
            traced = jax.make_jaxpr(lambda x, way=way: way(grad, x)(x))(x)
        except (TypeError, ValueError, NotImplementedError):
            continue
        # Forward mode leaves this in the place of a custom_vjp, and fails only when compiled.
        if "custom_lin" not in Fingerprint(traced).primitives:
            return way(grad, x)
    return _differences(grad, x)


def _forward_over_reverse(grad: _Map, x: Array) -> _Map:
    return jax.linearize(grad, x)[1]


def _reverse_over_reverse(grad: _Map, x: Array) -> _Map:
    pull_back = jax.vjp(grad, x)[1]
    return lambda vector: pull_back(vector)[0]


def _differences(grad: _Map, x: Array) -> _Map:
    """For a backward rule that cannot itself be differentiated, such as a loop or a callback."""
    sizes = jnp.abs(x) + jnp.where(x.any(), jnp.abs(x).max(), 1) / MARGIN

    def product(vector: Array) -> Array:
        reach = jnp.max(jnp.abs(vector) / sizes)
        step = jnp.cbrt(jnp.finfo(x.dtype).eps) / jnp.where(reach > 0, reach, 1)
        return (grad(x + step * vector) - grad(x - step * vector)) / (2 * step)

    return product


def checked(f: Callable, name: str = "f") -> Callable:
    """The user's function, sure to give a real scalar."""
    if not callable(f):
        raise TypeError(f"{name} must be a function{' f(theta, z)' * (name == 'f')}, got {f!r}.")
    return lambda *inputs: _check_value(f(*inputs), name)


def make_loss(f: Callable, layout: Layout, sample: Any, args: Any) -> tuple[Loss, float]:
    """A `checked` function, traced; and its relative rounding. Without a sample, it takes no z."""
    # Arrays and floats are arguments of the program. Anything else may set a shape or a branch.
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: _as_argument(leaf) for i, leaf in enumerate(leaves) if _is_array(leaf)}
    fixed = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]

    def flat_f(x: Array, z: Any, values: list[Array]) -> tuple[Array, Array]:
        given = dict(zip(arrays, values, strict=True))
        rebuilt = jax.tree.unflatten(structure, [given.get(i, v) for i, v in enumerate(fixed)])
        value = f(layout.unflatten(x), *([] if z is None else [z]), *rebuilt)
        return value.astype(x.dtype), value

    shapes = (
        jax.ShapeDtypeStruct((layout.size,), layout.dtype),
        sample,
        [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in arrays.values()],
    )
    traced = trace(flat_f, shapes)
    eps = max(float(jnp.finfo(value.dtype).eps) for value in traced.program.output)
    return Loss(traced, list(arrays.values())), eps


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, float | jax.Array) or hasattr(leaf, "__array__")


def _as_argument(leaf: Any) -> Array:
    if not isinstance(leaf, float | jax.Array):
        check_integers_fit(leaf := np.asarray(leaf), "an array in args")
        leaf = leaf.astype(leaf.dtype.newbyteorder("="), copy=False)
    # JAX may remember its conversion of a NumPy array from before a change in place.
    return jnp.asarray(leaf.view() if isinstance(leaf, np.ndarray) else leaf)


def _check_value(value: Any, name: str) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(f"{name} must return a scalar, got a {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.shape != ():
        meaning = "the loss of one sample" if name == "f" else "the objective"
        raise ValueError(
            f"{name} must return a scalar, {meaning}, but it returned shape {value.shape}. Sum "
            "over that axis."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"{name} must return a real floating-point scalar, got dtype {value.dtype}."
        )
    return value
