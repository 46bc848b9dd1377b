"""Poisson draws: inversion for small rates, transformed rejection for large ones."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdbls_jax.samplers._uniform import log, uniforms

SMALL_RATE = 10
# These are by bytes per float. Past them, a small rate's tail is below rounding.
_TERMS = {4: 35, 8: 49}
_PENDING = -1
_ROWS = 16


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def from_table(key: Array, rate: float, shape: tuple[int, ...], dtype: Any) -> Array:
    return count_tails(uniforms(key, shape, dtype, fine_near_zero=True), rate)


def count_tails(u: Array, rate: float) -> Array:
    """How many of the tail probabilities P(X > k) exceed u."""
    masses = math.exp(-rate) * np.cumprod(np.append(1, rate / np.arange(1, 80)))
    tails = np.cumsum(masses[::-1])[::-1][1:]
    # Flat, or XLA would move a reshape down the chain below, one link per pass over the whole
    # program.
    flat = u.ravel()
    counts = jnp.zeros_like(flat)
    for k, tail in enumerate(tails[tails > 2.0**-54]):
        counts = jnp.where(flat < float(tail), k + 1, counts)
    return counts.reshape(u.shape)


@jax.jit
def from_rates(key: Array, rates: Array) -> Array:
    is_valid, is_large = jnp.isfinite(rates) & (rates >= 0), rates > SMALL_RATE
    small = search(uniforms(key, rates.shape, rates.dtype), rates)
    counts = jnp.where(is_valid, jnp.where(is_large, _PENDING, small), jnp.nan)

    def fold(array: Array) -> Array:
        return jnp.pad(array.ravel(), (0, -array.size % _ROWS)).reshape(_ROWS, -1)

    return _reject(key, fold(rates), fold(counts)).ravel()[: rates.size].reshape(rates.shape)


def search(u: Array, rates: Array) -> Array:
    """Count the partial sums of the exponential series that stay under u exp(rate)."""
    rest = u * jnp.exp(rates)
    # Rounding can leave a remainder that no term will cover; it ends where terms stop counting.
    least, term, counts = rest * (jnp.finfo(rates.dtype).eps / 8), jnp.ones_like(rest), 0 * rest
    for k in range(1, _TERMS[rates.dtype.itemsize]):
        rest -= term
        counts += ((rest > 0) & (term > least)).astype(rates.dtype)
        term *= rates * (1 / k)
    return counts


def _reject(key: Array, rates: Array, counts: Array) -> Array:
    """Fill in the pending counts, one per column at a time: large rates are often few."""
    rows, columns = lax.broadcasted_iota(jnp.int32, rates.shape, 0), jnp.arange(rates.shape[1])

    def first_pending(is_pending: Array) -> Array:
        return jnp.where(is_pending, rows, _ROWS).min(axis=0)

    def noise(stream: Any) -> Array:
        return uniforms(key, (2, rates.shape[1]), rates.dtype, stream)

    # The uniforms ride in the carry, or XLA would run the cipher again in each kernel.
    def attempt(state: tuple) -> tuple:
        stream, (u, v), row, counts = state
        draws, is_accepted = _ptrs(rates.at[row, columns].get(mode="clip"), u - 0.5, v)
        counts = jnp.where(rows == jnp.where(is_accepted, row, _ROWS)[None], draws[None], counts)
        return stream + 1, noise(stream + 1), first_pending(counts == _PENDING), counts

    start = 1, noise(1), first_pending(jnp.isfinite(rates) & (rates > SMALL_RATE)), counts
    return lax.while_loop(lambda state: (state[2] < _ROWS).any(), attempt, start)[3]


def _ptrs(rate: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """One proposal of Hörmann's (1993) algorithm, and whether it is accepted."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a, edge = -0.059 + 0.02483 * b, 0.5 - jnp.abs(u)
    # The distance from the rate is kept apart, since float32 would round it away.
    whole = jnp.floor(rate)
    offset = jnp.floor((2 * a / edge + b) * u + (rate - whole) + 0.43)
    k, excess = whole + offset, offset - (rate - whole)
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
    return k, (k >= 0) & (height <= _mass(k, rate, excess))


def _mass(k: Array, rate: Array, excess: Array) -> Array:
    """By Stirling's series, in which nothing large cancels. `excess` is k - rate."""
    r, series = excess / rate, jnp.zeros_like(rate)
    for j in reversed(range(14)):
        series = 1 / ((j + 1) * (j + 2)) - r * series
    deviance = jnp.where(jnp.abs(r) < 0.1, series * r * excess, k * log(1 + r) - excess)
    q = 1 / k**2
    remainder = (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))) / k
    for j in range(1, 10):
        exact = math.lgamma(j + 1) - (j * math.log(j) - j + math.log(2 * math.pi * j) / 2)
        remainder = jnp.where(k == j, exact, remainder)
    by_stirling = jnp.exp(-deviance - remainder) * lax.rsqrt(k) / math.sqrt(2 * math.pi)
    return jnp.where(k == 0, jnp.exp(-rate), by_stirling)
