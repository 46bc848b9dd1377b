"""Kahan's compensated sum. Plain float32 sums lose the decrease that a line search tests."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class KahanSum(NamedTuple):
    """A running sum of pytrees."""

    total: Any
    excess: Any  # Rounding has made the total too large by this much.

    @staticmethod
    def zeros_like(shapes: Any) -> KahanSum:
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return KahanSum(zeros, zeros)

    def add(self, terms: Any) -> KahanSum:
        terms = jax.tree.map(jnp.subtract, terms, self.excess)
        total = jax.tree.map(jnp.add, self.total, terms)
        excess = jax.tree.map(lambda new, old, term: (new - old) - term, total, self.total, terms)
        return KahanSum(total, excess)
