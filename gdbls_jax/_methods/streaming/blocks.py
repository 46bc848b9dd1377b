"""How a stream shares out its budget: the size of each block, and what is measured on it.

With a dense preconditioner a block is 3% of the n samples so far, and the first block of each
doubling of n also gets Hessians. A diagonal preconditioner needs many more steps, so its blocks
grow only as n^(2/3). They do grow, or the noise of the steps would leave a bias.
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
_MOST_DENSE_PRODUCTS = 1024  # samples; a dense preconditioner learns only one number from them


class Position(NamedTuple):
    """How far the stream has come."""

    samples: Count
    first: Array  # the samples when it began
    with_products: Array  # samples that have had Hessian-vector products
    starts_stage: Array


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
    budget = context.spent.approx() + left
    wanted, has_products = xp.where(is_dense, _BLOCK_SHARE * n, n ** (2 / 3) / 64), xp.False_
    if sizes.may_lack_matrix:
        has_products, due = _products_due(sizes, is_dense, position, wanted, left, budget)
        wanted = xp.where(has_products, xp.minimum(wanted, due - _LEAST_BLOCK), wanted)
    size = (used + Count.floor(wanted + _LEAST_BLOCK)).round_down(_LEAST_BLOCK) - used
    if sizes.rows is not None:
        size = size.minimum(Count.of(sizes.rows) - used)

    hessians, has_hessians, has_moment = ZERO, xp.False_, xp.False_
    if preconditioner.dense is not None:
        # Beyond this, S gains little and costs d^2 a sample.
        most = min(max(2**17, 4000 * d), (5e10 if sizes.is_tight else 2e10) / d**2)
        means = preconditioner.dense.means
        has_moment = is_dense & (
            (means.moment_samples < most) | position.starts_stage | has_products
        )
    if preconditioner.dense is not None and sizes.stream_hessians:
        # Each doubling takes half of the Hessians that are left.
        price = float(d * cost.hvp)
        total = xp.minimum(HESSIAN_SHARE * budget / price, 2**17)
        count = xp.minimum((total - means.hessian_samples.astype(n.dtype)) / 2, left / 10 / price)
        has_hessians = (
            position.starts_stage & is_dense & sizes.affords_hessians(budget) & (count >= 2)
        )
        hessians = Count.floor(count).minimum(size).round_down(2).where(has_hessians, ZERO)
    products = size * (2 * cost.hvp)
    has_products = has_products & ~has_hessians & ((products + size * cost.grad).approx() <= left)
    extra = products.where(has_products, hessians * (d * cost.hvp))
    size = size.minimum(Count.floor((left - extra.approx()) / float(cost.grad)))
    curvature = size.where(has_products, hessians.minimum(size))
    return Block(size, has_moment, has_hessians, curvature, size * cost.grad + extra)


def _products_due(
    sizes: SampleSizes,
    is_dense: Array,
    position: Position,
    block: Array,
    left: Array,
    budget: Array,
) -> tuple[Array, Array]:
    """Whether the next block gets products, and how many samples they are behind their schedule."""
    n, done = position.samples.approx(), position.with_products
    total = _PRODUCT_SHARE * budget / float(2 * sizes.cost.hvp)
    total = xp.where(is_dense, xp.minimum(total, _MOST_DENSE_PRODUCTS), total)
    length = n + left / float(sizes.cost.grad)
    # A matrix gets as many in each doubling. A diagonal needs a good part of them at once.
    by_doublings = xp.log(n / position.first) / xp.log(length / position.first)
    due = total * xp.where(is_dense, by_doublings, (1 + 3 * n / length) / 4)
    due = due + (_LEAST_BLOCK + xp.where(done == 0, block, 0) - done)
    is_due = due >= xp.where(is_dense, xp.minimum(block / 4, total / 64), block) + _LEAST_BLOCK
    return is_due & (~position.starts_stage | (done == 0)), due
