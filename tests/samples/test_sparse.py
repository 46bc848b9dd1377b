"""Sparse rows give what their dense copies would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import gdbls_jax as gb
from gdbls_jax._samples.sparse_product import row_product
from gdbls_jax._tracing import smoothness
from tests.models import logistic_loss, squared_loss

ROWS, COLUMNS, ENTRIES = 40, 90, 2500


@jax.jit
def derivatives(matrix, spans, columns, values, dense):
    """Through the sparse rows, and through the dense ones."""

    def of(product, rows):
        one = lambda m, row: jnp.sin(product(m, row)).sum()  # noqa: E731
        total = lambda m: jax.vmap(one, (None, 0))(m, rows).sum()  # noqa: E731
        halves = rows.reshape(2, ROWS // 2, -1)
        each = jax.vmap(jax.vmap(jax.grad(one), (None, 0)), (None, 0))(matrix, halves)
        return total(matrix), each, jax.hessian(total)(matrix)

    by_sparse = of(lambda m, span: row_product(m, span, columns, values, 5), spans)
    return by_sparse, of(lambda m, row: row @ m, dense)


@given(st.integers(0, 10**6), st.sampled_from([0.02, 0.3, 5.0]))
def test_products_and_their_derivatives_for_any_lengths_of_rows(seed, evenness):
    rng = np.random.default_rng(seed)
    ends = np.r_[0, rng.multinomial(ENTRIES, rng.dirichlet(np.full(ROWS, evenness))).cumsum()]
    columns, values = rng.integers(COLUMNS, size=ENTRIES, dtype=np.int32), rng.normal(size=ENTRIES)
    dense = sparse.csr_array((values, columns, ends), (ROWS, COLUMNS)).toarray()
    spans, matrix = np.column_stack([ends[:-1], ends[1:]]), rng.normal(size=(COLUMNS, 2))
    for found, expected in zip(*derivatives(matrix, spans, columns, values, dense), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("link", "kinks", "jumps"),
    [(jax.nn.softplus, False, False), (jnp.abs, True, False), (lambda u: u * (u > 1), True, True)],
)
def test_a_sparse_row_by_itself_calls_for_no_search(link, kinks, jumps):
    """In a wide model, a search for jumps would take longer than the fit."""

    def f(theta, *row):
        return link(row_product(theta[:, None], *row, width=2)[0])

    jaxpr = jax.make_jaxpr(f)(np.ones(3), np.array([0, 2]), np.array([0, 2]), np.ones(2)).jaxpr
    assert (smoothness.can_kink(jaxpr, 0), smoothness.can_jump(jaxpr, 0)) == (kinks, jumps)


@pytest.mark.slow
def test_every_format_with_errors():
    rng = np.random.default_rng(0)
    x = rng.integers(1, 4, (500, 6)) * (rng.random((500, 6)) < 0.2)
    y = x @ rng.normal(size=6) + rng.normal(size=500)
    best = np.linalg.lstsq(x, y)[0]
    steps = np.linalg.solve(x.T @ x, x.T * (y - x @ best))
    for kind in (sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_matrix):
        result = gb.fit(squared_loss, np.zeros(6), (kind(x), y))
        np.testing.assert_allclose(result.theta, best, atol=1e-3)
        np.testing.assert_allclose(result.covariance, steps @ steps.T, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_a_wide_multinomial_with_a_few_full_rows(float32):
    n, d, rng = 6000, 2000, np.random.default_rng(0)
    full = rng.normal(size=(3, d)) / 10
    x = sparse.vstack([sparse.random_array((n - 3, d), density=0.005, rng=rng), full]).tocsr()
    labels = (x @ rng.normal(size=(d, 3)) + rng.gumbel(size=(n, 3))).argmax(axis=1)

    def loss(theta, row):
        logits = theta @ row["x"]
        return jax.nn.logsumexp(logits) - logits[row["label"]] + jnp.sum(theta**2) / (2 * n)

    result = jax.jit(lambda y: gb.fit(loss, np.zeros((3, d)), {"x": x, "label": y}))(labels)
    expected = LogisticRegression(fit_intercept=False, tol=1e-10, max_iter=1000).fit(x, labels)
    assert result.success
    np.testing.assert_allclose(result.theta, expected.coef_, atol=0.01)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda t, z: jnp.dot(z[0], t), "allows only x @ theta"),
        (lambda t, z: z[0][0] * t[0], "allows only x @ theta"),
        (lambda t, z: (z[0] * t).sum(), "allows only x @ theta"),
        (lambda t, z: z[0] @ t[1:], r"has 3 columns.* got shape \(2,\)"),
    ],
)
def test_what_a_row_cannot_do_is_explained(f, cause):
    with pytest.raises(TypeError, match=cause):
        gb.fit(f, np.zeros(3), (sparse.eye_array(3), np.ones(3)))


def test_bad_input():
    with pytest.raises(ValueError, match="differ in length"):
        gb.fit(logistic_loss, np.zeros(3), (sparse.eye_array(3), np.ones(4)))
    with pytest.raises(ValueError, match="two axes"):
        gb.fit(logistic_loss, np.zeros(3), (sparse.coo_array(np.ones(3)), np.ones(3)))
    with pytest.raises(TypeError, match="theta0 is sparse"):
        gb.fit(logistic_loss, sparse.eye_array(3), (np.eye(3), np.ones(3)))
