"""Exact counts, against Python's integers."""

import jax
from hypothesis import given
from hypothesis import strategies as st

from gdbls_jax._core.count import CEILING, Count

NUMBERS = st.integers(0, 2**53)
spend = jax.jit(Count.spend)


@jax.jit
def arithmetic(a, b):
    return a + b, a.minimum(b), (a + b) - b, a % (b + Count.of(1)), a * 3, a * 1_000_003, a <= b


@given(NUMBERS, NUMBERS)
def test_counts_are_exact_with_x64_off(a, b):
    with jax.enable_x64(False):
        *results, is_ordered = arithmetic(Count.of(a), Count.of(b // 2))
    b //= 2
    for result, exact in zip(
        results, [a + b, min(a, b), a, a % (b + 1), 3 * a, 1_000_003 * a], strict=True
    ):
        assert int(result) == exact or (exact > CEILING - 2**24 and int(result) > 2**53)
    assert is_ordered == (a <= b)


@given(st.integers(1, 2**45), st.integers(0, 130), st.integers(-1, 1), st.integers(0, 127))
def test_spending_is_exact_at_whole_multiples_of_the_price(price, times, extra, most):
    held = max(0, price * times + extra)
    with jax.enable_x64(False):
        paid, rest = spend(Count.of(held), Count.of(price), most)
    assert paid == min(held // price, most) and int(rest) == held - int(paid) * price
