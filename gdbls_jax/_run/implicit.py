"""Derivatives of a solution, by the implicit function theorem on the samples that it used.

With g(x, p) the gradient of F_n and H its Hessian, dx = -H^-1 (dg/dp) dp. Each product is one
pass over the samples, and H is inverted by conjugate gradients.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from gdbls_jax._core.count import Count
from gdbls_jax._core.linalg import LARGEST_MATRIX
from gdbls_jax._job import Job
from gdbls_jax._objective.loss import Loss
from gdbls_jax._results.message import Fact
from gdbls_jax._results.result import Result, no_derivative
from gdbls_jax._samples.reader import Chunk

_PRECONDITIONER_SAMPLES = 4096
_BATCH = 64  # So many Hessian-vector products are taken at once.


def differentiable(solve: Callable[[Job], Result]) -> Callable[[Job], Result]:
    """`solve`, with a derivative rule for theta and the value."""
    wrapped = jax.custom_jvp(solve)

    def rule(primals: tuple[Job], tangents: tuple[Job]) -> tuple[Result, Result]:
        job, change = primals[0], tangents[0]
        if not job.plan.takes_gradients and _perturbed(change.loss):
            raise NotImplementedError(
                "Derivatives through a solve by DerivativeFree are not supported, since they need "
                "those of f. Apply jax.lax.stop_gradient to its inputs."
            )
        for name, part in (
            ("the data or the sampler", change.source),
            ("bounds or constraints", change.box),
        ):
            if _perturbed(part):
                raise NotImplementedError(
                    f"Derivatives with respect to {name} are not supported. Move what varies "
                    "into f, through args or a closure, or apply jax.lax.stop_gradient to it."
                )
        result = wrapped(job)
        zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), result)
        if not (changes := _perturbed(change.loss)):
            return result, zeros  # A minimiser does not depend on the start.
        known = no_derivative((job.with_slots(1), result), "a derivative")
        dx, dvalue = _Sensitivity(*known).apply(changes)

        def unknown(leaf: Array, zero: Any) -> Any:
            """Reading these fields raises; whoever goes round that gets NaN, not zero."""
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.full_like(leaf, jnp.nan) * dvalue.astype(leaf.dtype) if is_float else zero

        details = jax.tree.map(unknown, result._details, zeros._details)
        theta = job.settings.layout.unflatten(dx)
        return result, dataclasses.replace(zeros, theta=theta, value=dvalue, _details=details)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _perturbed(tangents: Any) -> dict[int, Array]:
    """The tangents that are not known to be zero, by their place among the leaves."""
    return {
        place: leaf
        for place, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Sensitivity:
    """The linear map from changes in the loss's inputs to changes in x and in the value."""

    job: Job
    result: Result

    @property
    def x(self) -> Array:
        layout = self.job.settings.layout
        return jnp.asarray(layout.flatten(layout.parts(self.result.theta)))

    def apply(self, changes: dict[int, Array]) -> tuple[Array, Array]:
        # JAX cannot transpose a while loop, and custom_linear_solve is its one primitive that
        # takes a transpose and also batches. It wants a square map, so inputs and outputs share
        # one vector. Its matvec serves second derivatives only, which are refused above.
        nothing = (0 * optax.tree.sum(changes)).astype(self.x.dtype)

        def forward(_: Any, vector: tuple) -> tuple:
            return vector[0], self.job.spread(_Sensitivity._push)(self, vector[0])

        def backward(_: Any, vector: tuple) -> tuple:
            pulled = self.job.spread(_Sensitivity._pull)(self, *vector)
            return optax.tree.add(vector[0], pulled), optax.tree.zeros_like(vector[1])

        padded = changes, (jnp.broadcast_to(nothing, self.x.shape), nothing)
        return lax.custom_linear_solve(lambda vector: vector, padded, forward, backward)[1]

    def _push(self, changes: dict[int, Array]) -> tuple[Array, Array]:
        def product(chunk: Chunk) -> tuple[Array, Array]:
            function, inputs = self._as_function(changes, chunk)
            return jax.jvp(function, (inputs,), (changes,))[1]

        dvalue, dgrad = self._mean(product, (self.result.value, self.x))
        return -self._solve(dgrad), dvalue

    def _pull(self, like: dict[int, Array], cotangents: tuple[Array, Array]) -> dict[int, Array]:
        weights = cotangents[1], -self._solve(cotangents[0])

        def product(chunk: Chunk) -> dict[int, Array]:
            function, inputs = self._as_function(like, chunk)
            return jax.vjp(function, inputs)[1](weights)[0]

        return self._mean(product, like)

    def _as_function(self, places: dict[int, Array], chunk: Chunk) -> tuple[Callable, dict]:
        """A chunk's value and gradient as a function of the inputs at `places`; and those."""
        leaves, structure = jax.tree.flatten(self.job.loss)

        def function(inputs: dict[int, Array]) -> tuple[Array, Array]:
            changed = [inputs.get(place, old) for place, old in enumerate(leaves)]
            loss: Loss = jax.tree.unflatten(structure, changed)
            return jax.value_and_grad(loss.total)(self.x, chunk.samples, chunk.weights)

        return function, {place: leaves[place] for place in places}

    def _mean(self, summand: Callable[[Chunk], Any], like: Any) -> Any:
        return self.job.reader().mean(summand, like, self.result._details.samples)

    def _solve(self, vector: Array) -> Array:
        """H^-1 vector along the active constraints; NaN if that cannot be trusted."""
        x, eps = self.x, self.job.settings.eps
        face, scale = self.job.box.touched(x), self._scale()

        def along(v: Array) -> Array:
            return scale * face.reduced(v / scale, 1 / scale)

        def product(v: Array) -> Array:
            part = along(v)

            def summand(chunk: Chunk) -> Array:
                curvature = self.job.loss.hessian(x, chunk.samples, chunk.weights)
                return curvature(scale * part)

            return along(scale * self._mean(summand, x)) + (v - part)

        target = along(scale * vector)
        solution, _ = jax.scipy.sparse.linalg.cg(
            product, target, tol=eps**0.75, maxiter=100 + 10 * x.size
        )
        miss = jnp.linalg.norm(product(solution) - target)
        # Sample Hessians miss the curvature of kinks.
        facts: Any = self.result._details.facts
        is_smooth = facts & int(Fact.KINKS) == 0
        is_sound = self.result.success & is_smooth & (miss <= eps**0.35 * jnp.linalg.norm(target))
        return jnp.where(is_sound, scale * solution, jnp.nan)

    def _scale(self) -> Array:
        """Units that give H a diagonal near 1, or raw columns would stall the iteration."""
        ones = jnp.ones_like(self.x)
        if ones.size > LARGEST_MATRIX:
            return ones

        def summand(chunk: Chunk) -> Array:
            product = self.job.loss.hessian(self.x, chunk.samples, chunk.weights)
            units = jnp.eye(ones.size, dtype=ones.dtype)
            return lax.map(lambda unit: product(unit) @ unit, units, batch_size=_BATCH)

        stop = self.result._details.samples.minimum(Count.of(_PRECONDITIONER_SAMPLES))
        diagonal = jnp.abs(self.job.reader().mean(summand, self.x, stop))
        return (
            jnp.where(diagonal > 0, diagonal, jnp.where(diagonal.any(), diagonal.max(), 1)) ** -0.5
        )
