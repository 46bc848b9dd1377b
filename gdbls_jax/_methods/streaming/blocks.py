"""How a stream shares out its budget: the size of each block, and what is measured on it.

With a dense preconditioner a block is 3% of the n samples so far, or more if events are rare. The
first block of each doubling of n also gets Hessians, and a few others get secants. A diagonal needs
many more steps, so its blocks grow only as n^(2/3). They do grow, or their noise would bias them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from jax import Array

from gdbls_jax._core.backend import xp
from gdbls_jax._core.count import ZERO, Count
from gdbls_jax._methods.protocol import Context
from gdbls_jax._methods.quasi_newton.sample_sizes import HESSIAN_SHARE, SampleSizes
from gdbls_jax._preconditioners.online import OnlinePreconditioner

_BLOCK_SHARE = 0.03
_LEAST_BLOCK = 8
_PRODUCT_SHARE = 0.06  # of the budget
_SECANT_PERIOD = 8  # With a matrix, one block in so many has secants, for three in a doubling.
_SECANT_BLOCKS = 25  # A stream has about so many of those, which divide the products' share.


class Position(NamedTuple):
    """How far the stream has come."""

    samples: Count
    with_products: Array  # samples that have had Hessian-vector products
    starts_stage: Array
    blocks: Array  # in this stage
    is_compared: Any  # The next block also takes the loss at an earlier point.


class Block(NamedTuple):
    size: Count
    has_moment: Any  # whether it adds to S
    has_hessians: Any  # if not, any products are along two directions
    curvature: Count  # how many of its samples get Hessians or products
    price: Count


def next_block(
    sizes: SampleSizes, preconditioner: OnlinePreconditioner, position: Position, context: Context
) -> Block:
    cost, d, used, is_dense = sizes.cost, sizes.size, position.samples, preconditioner.is_dense
    n, left = used.approx(), context.remaining.approx() * (1 - 1e-6)  # so rounding cannot overspend
    budget = xp.minimum(context.spent.approx() + left, float(sizes.price * (sizes.rows or xp.inf)))
    total = _PRODUCT_SHARE * budget / float(2 * cost.hvp)  # The samples that may have products.
    # Clipping would take out every rare event, if a typical block had none. The cap of a quarter of
    # the samples so far leaves a few steps in each doubling.
    carriers = preconditioner.dense.spread.carriers.mean() if preconditioner.dense else 1
    if_dense = xp.clip(2 / carriers, _BLOCK_SHARE * n, n / 4).astype(n.dtype)
    wanted, has_products = xp.where(is_dense, if_dense, n ** (2 / 3) / 64), xp.False_
    if sizes.may_lack_matrix:
        # A diagonal needs a quarter of its products at once, and gets the rest evenly.
        done, progress = position.with_products, n / (n + left / float(cost.grad))
        due = total * (1 + 3 * progress) / 4 + xp.where(done == 0, wanted, 0) - done
        has_products = ~is_dense & (due >= wanted) & (~position.starts_stage | (done == 0))
    size = (used + Count.floor(wanted + _LEAST_BLOCK)).round_down(_LEAST_BLOCK) - used
    if sizes.rows is not None:
        size = size.minimum(Count.of(sizes.rows) - used)

    products = size.where(has_products, ZERO)
    hessians, has_hessians, has_moment = ZERO, xp.False_, xp.False_
    if preconditioner.dense is not None:
        # Beyond this, S gains little and costs d^2 a sample.
        most = min(max(2**17, 4000 * d), (5e10 if sizes.is_tight else 2e10) / d**2)
        means, spread = preconditioner.dense.means, preconditioner.dense.spread
        has_secants = is_dense & (position.blocks % _SECANT_PERIOD == 1)
        is_due = (means.moment_samples < most) | position.starts_stage
        has_moment = is_dense & is_due | has_secants
        secants = Count.floor(xp.minimum(spread.secant_samples, total / _SECANT_BLOCKS) + 1)
        # S costs d^2 a sample, so a block that needs it only for its secants is cut to their size.
        short = (secants + Count.of(_LEAST_BLOCK)).round_down(_LEAST_BLOCK)
        size = size.minimum(short).where(has_secants & ~is_due, size)
        products = secants.minimum(size).where(has_secants, products)
    if preconditioner.dense is not None and sizes.stream_hessians:
        # Each doubling takes half of the Hessians that are left.
        price = float(d * cost.hvp)
        allowed = xp.minimum(HESSIAN_SHARE * budget / price, 2**17)
        count = xp.minimum((allowed - means.hessian_samples.astype(n.dtype)) / 2, left / 10 / price)
        has_hessians = position.starts_stage & is_dense & (count >= 2)
        hessians = Count.floor(count).minimum(size).round_down(2).where(has_hessians, ZERO)
    each = cost.grad + cost.value * xp.asarray(position.is_compared, n.dtype)
    is_affordable = (products * (2 * cost.hvp)).approx() + size.approx() * each <= left
    products = products.where(~has_hessians & is_affordable, ZERO)
    extra = (products * 2 + hessians * d) * cost.hvp
    size = size.minimum(Count.floor((left - extra.approx()) / each))
    extra = extra + (size * cost.value).where(position.is_compared, ZERO)
    curvature = (products + hessians).minimum(size)
    return Block(size, has_moment, has_hessians, curvature, size * cost.grad + extra)
