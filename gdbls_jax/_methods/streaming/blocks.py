"""How a stream shares out its budget: the size of each block, and what is measured on it."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.newton.growth import HESSIAN_SHARE, Growth
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.streaming.metric import Metric

_BLOCK_SHARE = 0.03  # of the samples so far
_LEAST_BLOCK = 8
_PROBE_SHARE, _MOST_PROBED = 0.06, 1024  # a matrix has only one number to learn from them


class Probing(NamedTuple):
    first: Array  # the samples when the stream began
    done: Array  # samples that have had Hessian products


class Block(NamedTuple):
    size: Count
    hessians: Count  # how many of its samples get a Hessian
    scatters: Array  # whether it adds to S
    probes: Array  # whether it gets two Hessian products
    price: Count


def next_block(
    growth: Growth, metric: Metric, used: Count, probing: Probing, is_first: Array, context: Context
) -> Block:
    """After `used` samples. A stage's first block has Hessians."""
    cost, d = growth.cost, growth.size
    n, left = used.approx(), context.remaining.approx() * (1 - 1e-6)
    budget = context.spent.approx() + left
    # A rough metric needs many steps. Blocks still grow, or the steps' noise would leave a bias.
    wanted = xp.where(metric.has_matrix, _BLOCK_SHARE * n, n ** (2 / 3) / 64)
    probes = xp.asarray(False)
    if growth.probes_stream:
        most = _PROBE_SHARE * budget / float(2 * cost.hvp)
        most = xp.where(metric.has_matrix, xp.minimum(most, _MOST_PROBED), most)
        length = n + left / float(cost.grad)
        # A matrix gets as many in each doubling. A diagonal needs a good part of them at once.
        by_doublings = xp.log(n / probing.first) / xp.log(length / probing.first)
        due = most * xp.where(metric.has_matrix, by_doublings, (1 + 3 * n / length) / 4)
        due = due + (_LEAST_BLOCK + wanted * (probing.done == 0) - probing.done)
        probes = (
            due
            >= xp.where(metric.has_matrix, xp.minimum(wanted / 4, most / 64), wanted) + _LEAST_BLOCK
        )
        probes = probes & (~is_first | (probing.done == 0))
        probes = probes & metric.apply(
            lambda matrix: matrix.share > 0.1, lambda _: xp.asarray(True)
        )
        wanted = xp.where(probes, xp.minimum(wanted, due - _LEAST_BLOCK), wanted)
    size = (used + Count.floor(wanted + _LEAST_BLOCK)).round_down(_LEAST_BLOCK) - used
    if growth.rows is not None:
        size = size.minimum(Count.of(growth.rows) - used)

    hessians, scatters = ZERO, xp.asarray(False)
    if growth.fits_matrix:
        price, moments = float(d * cost.hvp), metric.matrix.moments
        most = xp.minimum(HESSIAN_SHARE * budget / price, 2**17)
        count = xp.minimum((most - moments.hessian_samples.astype(n.dtype)) / 2, left / 10 / price)
        buys = is_first & metric.has_matrix & growth.affords_hessians(Count.floor(budget))
        hessians = Count.floor(count).minimum(size).round_down(2).where(buys & (count >= 2), ZERO)
        # Beyond this, S gains little and costs d^2 a sample.
        most_scatter = min(max(2**17, 4000 * d), (5e10 if growth.is_tight else 2e10) / d**2)
        scatters = metric.has_matrix & (
            (moments.scatter_samples < most_scatter) | is_first | probes
        )
    extra = hessians * (d * cost.hvp)
    products = size * (2 * cost.hvp)
    probes = probes & ((extra + products + size * cost.grad).approx() <= left)
    extra = extra + products.where(probes, ZERO)
    size = size.minimum(Count.floor((left - extra.approx()) / float(cost.grad)))
    return Block(size, hessians.minimum(size), scatters, probes, size * cost.grad + extra)
