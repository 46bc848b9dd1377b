"""When two traces count as the same program. Nothing here compiles a solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from gdbls_jax._tracing.program import trace

SHAPE = jax.ShapeDtypeStruct((), np.float64)


def program(function):
    return trace(function, (SHAPE,)).program


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: x**2)
    function.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: x**2)
    function.defvjp(lambda x: (x**2, x), lambda x, cotangent: (slope(x) * cotangent,))
    return function


# Each makes a new function, with the number hidden in another place.
HIDING_PLACES = {
    "literal": lambda a: lambda x: a * x,
    "branch": lambda a: lambda x: lax.cond(x > 0, lambda: a * x, lambda: x),
    "loop": lambda a: lambda x: lax.fori_loop(0, 3, lambda _, y: y * a, x),
    "loop length": lambda a: lambda x: lax.fori_loop(0, int(a), lambda _, y: y * x, x),
    "power": lambda a: lambda x: x ** int(a),
    "jit": lambda a: jax.jit(lambda x: a * x),
    "checkpoint": lambda a: jax.checkpoint(lambda x: a * x),
    "array in a jit in a loop": lambda a: (
        lambda x: lax.map(jax.jit(lambda y: (y * np.full(5000, a)).sum()), x[None])[0]
    ),
    "jvp rule": lambda a: with_jvp(lambda x: a * x),
    "vjp rule": lambda a: with_vjp(lambda x: a * x),
    "array in a rule": lambda a: with_vjp(lambda x: (np.full(5000, a) * x).sum()),
    "rule in a loop": lambda a: lambda x: lax.map(with_jvp(lambda x: a * x), x[None])[0],
    "rule of a jvp rule": lambda a: with_jvp(with_jvp(lambda x: a * x)),
    "rule of a vjp rule": lambda a: with_vjp(with_vjp(lambda x: a * x)),
    "beside JAX's own rules": lambda a: lambda x: jax.nn.relu(x) + jnp.logaddexp(a, x),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_programs_are_equal_if_and_only_if_they_compute_the_same(place):
    first, again, other = (program(HIDING_PLACES[place](a)) for a in (3.0, 3.0, 4.0))
    assert first == again and hash(first) == hash(again)
    assert first != other


@given(st.floats(), st.floats())
def test_numbers_are_compared_bit_for_bit(a, b):
    def scaled(factor):
        return program(lambda x: x * factor)

    assert scaled(a) == scaled(a)
    assert (scaled(a) == scaled(b)) == (np.float64(a).tobytes() == np.float64(b).tobytes())


def test_a_rule_that_cannot_be_looked_into_matches_no_other():
    def refuse(x):
        raise TypeError

    assert program(with_jvp(refuse)) != program(with_jvp(refuse))
    jitted = jax.jit(with_jvp(refuse))
    assert program(jitted) == program(jitted)


def test_callbacks_are_compared_by_identity():
    def calling(callback):
        return trace(lambda x: jax.pure_callback(callback, SHAPE, x), (SHAPE,)).program

    assert calling(np.sin) == calling(np.sin) != calling(np.cos)


@pytest.mark.parametrize("wrap", [functools.partial, jax.jit])
@pytest.mark.parametrize("x64", [True, False])
def test_closed_over_arrays_are_arguments(wrap, x64):
    def weighted(table):
        return trace(wrap(lambda x: (x * table).sum()), (jnp.ones(()),))

    with jax.enable_x64(x64):
        table = np.ones(5000)
        first = weighted(table)
        assert first(1.0) == 5000
        table[7] = 2
        changed, other = weighted(table), weighted(jnp.zeros(5000))
        assert first.program == changed.program == other.program
        assert (changed(1.0), other(1.0)) == (5001, 0)
