"""Count the copies of `f` that a solve compiles."""

from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

import gdbls_jax as gb


def count_copies(method: Any, budget: float, has_kink: bool) -> int:
    """Of the loss in a traced solve with a covariance. Each has one `erf`, of a sample alone."""

    def f(theta: jax.Array, z: jax.Array) -> jax.Array:
        loss = jnp.exp(jax.lax.erf(z) @ theta) + theta @ theta
        return loss + jnp.abs(theta[0] - z[0]) if has_kink else loss

    def solve(key: int) -> gb.Result:
        options = {"budget": budget, "key": key, "method": method, "covariance": True}
        return gb.minimize(f, np.ones(20), lambda k, n: gb.samplers.uniform(k, (n, 20)), **options)

    def count(jaxpr: Any) -> int:
        inner = (j for eqn in jaxpr.eqns for j in jax.extend.core.jaxprs_in_params(eqn.params))
        return sum(eqn.primitive.name == "erf" for eqn in jaxpr.eqns) + sum(map(count, inner))

    return count(jax.make_jaxpr(solve)(0).jaxpr)
