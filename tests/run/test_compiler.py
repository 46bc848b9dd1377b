"""A solve never answers for an earlier model, compiles a model once, and frees what is old."""

import gc
import sys
import types
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gdbls_jax as gb
from gdbls_jax._run import compiler, memory

ROWS = np.array([-1.0, 0, 1, 0])
GLOBAL = 1.0


def minimiser(f, *args):
    result = gb.minimize(f, 0.0, ROWS, budget=1e4, args=args)
    assert result.success
    return float(result.theta)


class Centre:
    value = 1.0

    def __call__(self):
        return self.value


def deep(calls):
    return GLOBAL if calls == 0 else (lambda: deep(calls - 1))()


@pytest.mark.slow
def test_a_changed_number_gives_the_new_answer_wherever_it_sits(monkeypatch, compilations):
    centre, module, frame = Centre(), types.ModuleType("settings"), pd.DataFrame({"a": [1.0]})
    models = [
        (lambda theta, z, centre: (theta - z - centre()) ** 2, centre),
        (lambda theta, z: (theta - z - module.centre) ** 2,),
        (lambda theta, z: (theta - z - float(frame["a"].mean())) ** 2,),
        (lambda theta, z: (theta - z - deep(4)) ** 2,),
    ]
    for number in (1.0, 2.0, 1.0):
        centre.value = module.centre = frame.loc[0, "a"] = number
        monkeypatch.setitem(globals(), "GLOBAL", number)
        assert minimiser(*models[0]) == pytest.approx(number)
        compilations.clear()
        assert [minimiser(*model) for model in models] == pytest.approx([number] * 4)
        assert not compilations


@pytest.mark.slow
def test_an_array_changed_in_place_gives_the_new_answer(float32):
    closed_over, passed = np.zeros(5000), np.zeros(5000)
    held = jax.make_jaxpr(lambda: jnp.sum(passed))()

    def f(theta, z, passed):
        return (theta - z - jnp.sum(closed_over) - passed.sum()) ** 2

    for closed_over[7], passed[7] in [(1, 0), (2, 0), (2, 1)]:
        assert minimiser(f, passed) == pytest.approx(closed_over[7] + passed[7])
    assert held.consts


def test_plain_objects_in_args_and_new_lambdas_compile_once(compilations):
    def solve_anew(holder):
        return minimiser(lambda theta, z, holder: (theta - z - holder.centre) ** 2, holder)

    holder = types.SimpleNamespace(centre=1.0)
    solve_anew(holder)
    compilations.clear()
    assert solve_anew(holder) == solve_anew(types.SimpleNamespace(centre=1.0)) == pytest.approx(1)
    assert not compilations


def test_a_changed_derivative_rule_is_used():
    @jax.custom_jvp
    def square(x):
        return x**2

    centre = Centre()
    square.defjvps(lambda tangent, _, x: centre.value * x * tangent)
    for centre.value in (0.5, 0.25):
        assert gb.gradient_descent(square, 1.0, steps=1) == 1 - centre.value


def test_only_the_latest_programs_are_kept(monkeypatch, compilations):
    def descend(centre):
        assert gb.gradient_descent(lambda x: (x - centre) ** 2, 0.0, steps=1) == centre

    def memory_maps():
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    if sys.platform != "linux":
        pytest.skip("counts Linux's memory maps")
    assert compiler.MOST_PROGRAMS == 32
    monkeypatch.setattr(compiler, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(compiler, "_programs", type(compiler._programs)())
    counts = []
    for centre in range(1, 10):
        descend(centre)
        counts.append(memory_maps())
    assert counts[-1] - counts[2] < counts[2] - counts[0]
    compilations.clear()
    for centre in (7, 1, 7, 9):  # 8 has then waited longest
        descend(centre)
    assert len(compilations) == 1 and len(compiler._programs) == 3


@pytest.mark.parametrize("wrap", [lambda sampler: sampler, jax.jit], ids=["plain", "jitted"])
def test_what_a_sampler_closes_over_is_freed(wrap):
    def solve_once():
        table = jnp.arange(12_500_000.0) % 3  # 100 MB
        draw = wrap(lambda indices: table[indices])

        def sampler(key, n):
            return draw(jax.random.randint(key, (n,), 0, table.size))

        result = gb.minimize(lambda theta, z: (theta - z) ** 2, 0.0, sampler, budget=1e4)
        assert result.theta == pytest.approx(1, abs=0.3)
        return weakref.ref(table)

    table = solve_once()
    gc.collect()
    assert table() is None


def test_a_traced_solve_leaks_no_tracer():
    def solution(centre):
        def f(theta, z):
            return (theta - z - centre.sum()) ** 2 + jax.nn.relu(theta - 9)

        return gb.minimize(f, 0.0, ROWS, budget=1e4).theta

    with jax.checking_leaks():
        assert jax.eval_shape(solution, np.ones(2)).dtype == np.float64


def test_the_cache_is_zeroed_where_jax_has_no_buffer_callback(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    zeros = memory._untouched.__wrapped__(jax.ShapeDtypeStruct((2**20,), np.float32))()
    assert zeros.shape == (2**20,) and not zeros.any()
