"""What users pass from JAX and from other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import polars
import pyarrow
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse

import gdbls_jax as gb
from gdbls_jax._api.prepare import Request, prepare
from gdbls_jax._core.threads import Pool, count_cores
from gdbls_jax._run.compiler import cpu_workers
from tests.models import may_be_flagged, squared_loss

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 3)) * (RNG.random((200, 3)) < 0.6)
Y = X @ [1.0, -2, 0.5] + RNG.normal(size=200)
LEAST_SQUARES = np.linalg.lstsq(X, Y)[0]


def mean_loss(theta, z):
    return (theta - z) ** 2


@pytest.mark.parametrize("draw", [jax.random.normal, gb.samplers.normal])
def test_a_sampler_that_draws_from_its_own_key_is_refused(draw):
    def sampler(key, n):
        jax.random.split(key)
        return draw(jax.random.key(0), (n,))

    for wrapped in (sampler, jax.jit(sampler, static_argnums=1)):
        with pytest.raises(ValueError, match="ignores its key"):
            gb.minimize(mean_loss, 0.0, wrapped, budget=1e4)


def test_a_sample_may_ignore_the_key_in_part_or_be_constant():
    def in_part(key, n):
        return gb.samplers.normal(key, n) + gb.samplers.normal(jax.random.key(0), 1)

    for sampler in (in_part, lambda key, n: jnp.ones(n)):
        solve = lambda key, s=sampler: gb.minimize(mean_loss, 0.0, s, budget=1e4, key=key)  # noqa: E731
        assert jax.eval_shape(solve, 0).theta.shape == ()


def root(a):
    """By Heron's iteration, to a tolerance."""
    return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-12, lambda r: (r + a / r) / 2, 1 + a)


def test_a_while_loop_is_differentiated_in_forward_mode():
    rows = 3 + RNG.normal(size=500)
    result = gb.fit(lambda theta, z: (root(theta) - z) ** 2, 1.0, rows, bounds=(0.1, None))
    assert result.success
    np.testing.assert_allclose(result.theta, rows.mean() ** 2, atol=3e-3)
    np.testing.assert_allclose(result.stderr, 2 * rows.mean() * rows.std() / 500**0.5, rtol=1e-3)


@pytest.mark.slow
def test_a_while_loop_in_a_traced_solve_with_its_derivative():
    def solve(shift):
        f = lambda theta, z: (root(theta) - z - shift) ** 2  # noqa: E731
        options = {"budget": 1e4, "method": gb.GDBLS(exhaust_last=True), "bounds": (0.1, None)}
        return gb.minimize(f, 1.0, np.array([1.0, 3.0]), **options).theta

    np.testing.assert_allclose(jax.jvp(solve, (1.0,), (1.0,)), (9, 6), rtol=1e-2)


def test_sparse_matrices_of_jax_and_on_disk(tmp_path):
    matrix = scipy.sparse.csr_array(X)
    for name in ("data", "indices", "indptr"):
        np.save(path := tmp_path / f"{name}.npy", getattr(matrix, name))
        setattr(matrix, name, np.load(path, mmap_mode="r"))
    padded = sparse.BCOO.fromdense(X, nse=500)
    for x in (matrix, padded, sparse.BCSR.fromdense(X), sparse.BCOO.fromdense(X, n_batch=1)):
        result = gb.fit(squared_loss, np.zeros(3), (x, Y), covariance=False)
        np.testing.assert_allclose(result.theta, LEAST_SQUARES, atol=2e-3)
    with pytest.raises(TypeError, match="traced sparse matrix"):
        jax.jit(lambda x: gb.fit(squared_loss, np.zeros(3), (x, Y)))(padded)


def test_columns_of_arrays_and_of_booleans():
    for column in (X, X.tolist()):
        frame = polars.DataFrame({"x": column, "y": Y})
        np.testing.assert_array_equal(gb.Dataset(frame).data, np.column_stack([X, Y]))
        np.testing.assert_array_equal(gb.Dataset(frame.select("x")).data, X)
        np.testing.assert_array_equal(gb.Dataset({c: frame[c] for c in frame.columns}).data["x"], X)
    np.testing.assert_array_equal(gb.Dataset(pyarrow.array(Y > 0)).data, Y > 0)
    with pytest.raises(TypeError, match="Arrow table"):
        gb.Dataset(pyarrow.table({"y": Y}))


def test_integers_that_would_wrap_are_refused(float32, tmp_path):
    np.save(tmp_path / "table.npy", np.full((5000, 2), 2**32 + 5))
    column = np.load(tmp_path / "table.npy", mmap_mode="r")[:, 0]
    with pytest.raises(ValueError, match="do not fit int32"):
        gb.fit(mean_loss, 0.0, column, budget=2000)
    with pytest.raises(ValueError, match="does not fit 32 bits"):
        gb.fit(mean_loss, 0.0, Y, key=np.int64(2**32 + 5))


def test_uniform_takes_its_shape_from_its_ends():
    key, ends = jax.random.key(0), {"minval": np.zeros(3), "maxval": np.ones(3)}
    np.testing.assert_array_equal(gb.samplers.uniform(key, **ends), gb.samplers.uniform(key, 3))
    with pytest.raises(ValueError, match="does not fit shape"):
        gb.samplers.uniform(key, (5, 1), **ends)


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.GDBLS(), gb.Streaming()])
def test_strict_promotion(method, float32):
    options = {"budget": 1e5, "method": method, "covariance": True}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = gb.minimize(mean_loss, jnp.ones(()), gb.samplers.normal, **options)
        assert result.success and abs(result.theta) < 4 * result.stderr and result.summary()


def test_threads_have_the_callers_settings():
    def read():
        seen.append((jax.threefry_partitionable.value, jax.default_device.value))

    seen, device = [], jax.devices()[1]
    with jax.threefry_partitionable(False), jax.default_device(device), Pool(2) as pool:
        pool.in_background(read)
    assert seen == [(False, device)]


@may_be_flagged
@pytest.mark.parametrize(
    "read",
    [
        lambda theta, row: jnp.take_along_axis(theta, row[:1], 0)[0],
        lambda theta, row: jnp.take(theta, row[0]),
        lambda theta, row: theta[next(iter(row))],
        lambda theta, row: theta @ jnp.array([[True, False], [False, True]])[row[0]],
    ],
)
def test_bad_indexes_by_any_way_of_reading(read):
    rows = np.column_stack([np.arange(50) % 2, np.arange(50)])
    for code in (1, -1, 2):
        rows[7, 0] = code
        result = gb.fit(
            lambda t, row: (read(t, row) - row[1]) ** 2, np.zeros(2), rows, covariance=False
        )
        assert result.success if code == 1 else "such an index is row 7" in result.message


def test_rules_that_differ_only_in_the_tangent_that_they_use():
    def loss(which):
        @jax.custom_jvp
        def product(a, b):
            return a * b

        product.defjvp(lambda p, t: (p[0] * p[1], t[0] * p[1] if which else p[0] * t[1]))
        return lambda theta, z: (theta - z) ** 2 + product(theta, jnp.array(2.0))

    assert job_of(loss(0), Y).loss.function.program != job_of(loss(1), Y).loss.function.program
    assert job_of(loss(1), Y).loss.function.program == job_of(loss(1), Y).loss.function.program


def job_of(f, data):
    options = {"budget": 1e5, "key": 0, "method": gb.GDBLS(), "args": (), "bounds": None}
    return prepare(Request(f=f, theta0=0.0, source=data, covariance=False, mesh=None, **options))[0]


@pytest.mark.slow
def test_a_factorisation_in_a_backward_rule_leaves_threads_free():
    @jax.custom_vjp
    def same(r):
        return r

    def backward(r, cotangent):
        return (jnp.linalg.solve(jnp.eye(16) + 0 * r, jnp.full(16, cotangent))[0],)

    same.defvjp(lambda r: (r, r), backward)
    f, rows = lambda theta, z: same(theta - z) ** 2, RNG.normal(size=600_000)
    assert cpu_workers(job_of(mean_loss, rows)) == count_cores()
    assert cpu_workers(job_of(f, rows)) == max(1, count_cores() // 2)
    np.testing.assert_allclose(gb.fit(f, 1.0, rows[:40_000]).theta, rows[:40_000].mean(), atol=1e-4)
