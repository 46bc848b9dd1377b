"""How a stream shares out its budget: the size of each block, and what is measured on it.

With a dense preconditioner a block is 3% of the n samples so far. It is more if events are rare,
once the samples are ample, and while it would be a negligible share of the budget. The first block
of each doubling of n also gets Hessians, and a few others get secants. A diagonal needs many more
steps, so its blocks grow only as n^(2/3). They do grow, or their noise would bias them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.quasi_newton.sample_sizes import HESSIAN_SHARE, SampleSizes
from gdbls_jax._objective.tolerances import AMPLE, NEGLIGIBLE, SPENDABLE, SUBSAMPLE
from gdbls_jax._preconditioners.online import Dense, OnlinePreconditioner

# A block is at first this share of the samples so far, or a wide stream could not travel far.
# The largest share leaves a few steps in each doubling.
_BLOCK_SHARE, _MOST_BLOCK_SHARE = 0.03, 0.25
_DIAGONAL_POWER, _DIAGONAL_DIVISOR = 2 / 3, 64  # With larger blocks a diagonal would not arrive.
_LEAST_BLOCK = 8  # Blocks end at multiples of this, so that a tiny chunk needs no padding.
_PRODUCT_SHARE = 2 * HESSIAN_SHARE  # Products may cost this share of the budget.
_FIRST_PRODUCTS = 0.25  # A diagonal needs this share of them at once, to find a stable step.
_SECANT_PERIOD = 8  # With a matrix, one block in so many has secants, for three in a doubling.
_SECANT_BLOCKS = 25  # A stream has about so many of those, which divide the products' share.
_MOST_MOMENT_WORK = 3e10  # With more multiplications, S would take longer than a wide stream.


class StreamPosition(NamedTuple):
    """How far the stream has come."""

    samples: Count
    with_products: Array  # So many samples have had Hessian-vector products.
    starts_stage: Array
    blocks: Array  # This stage has had so many.
    is_compared: Any  # The next block also takes the loss at an earlier point.


class Block(NamedTuple):
    size: Count
    has_moment: Any  # True if the block adds to S.
    has_hessians: Any  # If this is False, any products are along two directions.
    curvature: Count  # So many of its samples get Hessians or products.
    price: Count


def next_block(
    sizes: SampleSizes,
    preconditioner: OnlinePreconditioner,
    position: StreamPosition,
    context: Context,
) -> Block:
    cost, used, is_dense = sizes.cost, position.samples, preconditioner.is_dense
    n, left = used.approx(), context.remaining.approx() * SPENDABLE
    budget = xp.minimum(context.spent.approx() + left, float(sizes.price * (sizes.rows or xp.inf)))
    total = _PRODUCT_SHARE * budget / float(2 * cost.hvp)  # So many samples may have products.
    # Clipping would take out every rare event, if a typical block had none.
    carriers = preconditioner.dense.spread.carriers.mean() if preconditioner.dense else 1
    # A negligible share of the budget is not worth a step, which takes time of its own.
    share = xp.maximum(_BLOCK_SHARE * n / _ample(sizes), NEGLIGIBLE * budget / sizes.cost.grad / n)
    share = xp.clip(share, _BLOCK_SHARE, _MOST_BLOCK_SHARE / 2)
    if_dense = xp.clip(2 / carriers, share * n, _MOST_BLOCK_SHARE * n).astype(n.dtype)
    wanted = xp.where(is_dense, if_dense, n**_DIAGONAL_POWER / _DIAGONAL_DIVISOR)
    size = (used + Count.floor(wanted + _LEAST_BLOCK)).round_down(_LEAST_BLOCK) - used
    if sizes.rows is not None:
        size = size.minimum(Count.of(sizes.rows) - used)
    block = Block(size, xp.False_, xp.False_, ZERO, ZERO)
    if sizes.may_lack_matrix:
        done, progress = position.with_products, n / (n + left / float(cost.grad))
        due = total * (_FIRST_PRODUCTS + (1 - _FIRST_PRODUCTS) * progress)
        due = due + xp.where(done == 0, wanted, 0) - done
        has_products = (due >= wanted) & (~position.starts_stage | (done == 0))
        block = block._replace(curvature=size.where(has_products, ZERO))
    if preconditioner.dense is not None and (not xp.is_host or is_dense):
        dense = _measured(sizes, preconditioner.dense, position, size, (total, budget, left))
        block = xp.select(is_dense, dense, block)

    # The last block is cut to what is left, and loses its products if they do not fit.
    each = cost.grad + cost.value * xp.asarray(position.is_compared, n.dtype)
    fits = (block.curvature * (2 * cost.hvp)).approx() + block.size.approx() * each <= left
    curvature = block.curvature.where(block.has_hessians | fits, ZERO)
    extra = (curvature * sizes.size).where(block.has_hessians, curvature * 2) * cost.hvp
    size = block.size.minimum(Count.floor((left - extra.approx()) / each))
    price = size * cost.grad + extra + (size * cost.value).where(position.is_compared, ZERO)
    return block._replace(size=size, curvature=curvature.minimum(size), price=price)


def _ample(sizes: SampleSizes) -> int:
    """After so many samples, neither the estimate nor S changes much in a block."""
    return max(AMPLE, SUBSAMPLE * sizes.size)


def _measured(
    sizes: SampleSizes, dense: Dense, position: StreamPosition, size: Count, limits: tuple
) -> Block:
    """What a block measures for a dense preconditioner. It has no price yet."""
    (with_products, budget, left), d, means = limits, sizes.size, dense.means
    has_secants, has_hessians = position.blocks % _SECANT_PERIOD == 1, xp.False_
    secants = xp.minimum(dense.spread.secant_samples, with_products / _SECANT_BLOCKS)
    count = Count.floor(secants + 1).where(has_secants, ZERO)
    if sizes.stream_hessians:  # Each doubling takes half of the Hessians that are left.
        price = float(d * sizes.cost.hvp)
        allowed = xp.minimum(HESSIAN_SHARE * budget / price, AMPLE)
        hessians = (allowed - means.hessian_samples.astype(left.dtype)) / 2
        hessians = xp.minimum(hessians, _PRODUCT_SHARE * left / price)
        has_hessians = position.starts_stage & (hessians >= 2)
        count = Count.floor(hessians).minimum(size).round_down(2).where(has_hessians, count)
    # S costs d^2 a sample. Once it has enough, a block that needs it is cut to what else it needs.
    enough = min(_ample(sizes), _MOST_MOMENT_WORK / d**2)
    is_due = means.moment_samples < enough
    has_moment = is_due | has_secants | position.starts_stage
    needed = xp.maximum(count.approx(), xp.where(position.starts_stage, enough / 2, 0))
    short = Count.floor(needed + _LEAST_BLOCK).round_down(_LEAST_BLOCK)
    size = size.minimum(short).where(has_moment & ~is_due, size)
    return Block(size, has_moment, has_hessians, count.minimum(size), ZERO)
