"""Exact counts, against Python's integers."""

import jax
from hypothesis import given
from hypothesis import strategies as st

from gdbls_jax._core.count import CEILING, Count

NUMBERS = st.integers(0, 2**53)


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
