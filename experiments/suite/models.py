"""Is `fit` right, or flagged with the true cause? Random small models, a third of them defective.

The truth comes from NumPy and SciPy in float64, on the data as `fit` sees it.
"""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import gdbls_jax as gb
from experiments import common, kinks

SHAPES = (80, 4), (1000, 8)
NUISANCE = ("normal", "negative binomial")  # their last parameter is a log scale, with no column


def losses(xp: Any, gammaln: Any) -> dict[str, Any]:
    """Of the predictor, the response and the last parameter, in either library."""

    def negative_binomial(eta: Any, y: Any, log_alpha: Any) -> Any:
        r = xp.exp(-log_alpha)
        return (
            gammaln(r)
            - gammaln(y + r)
            + (y + r) * xp.log1p(xp.exp(eta) / r)
            - y * (eta + log_alpha)
        )

    return {
        "squares": lambda eta, y, _: (y - eta) ** 2,
        "logistic": lambda eta, y, _: xp.logaddexp(0, eta) - y * eta,
        "Poisson": lambda eta, y, _: xp.exp(eta) - y * eta,
        "normal": lambda eta, y, s: s + ((y - eta) * xp.exp(-s)) ** 2 / 2,
        "negative binomial": negative_binomial,
        "additive Poisson": lambda eta, y, _: 1 + eta - y * xp.log(1 + eta),
        "Huber": lambda eta, y, _: xp.where(
            abs(y - eta) < 1, (y - eta) ** 2 / 2, abs(y - eta) - 0.5
        ),
        "median": lambda eta, y, _: abs(y - eta) / 2,
        "quantile": lambda eta, y, _: xp.maximum(0.8 * (y - eta), -0.2 * (y - eta)),
        "fee": lambda eta, y, _: abs(y - eta) + 1.0 * (y > eta),
        "batches": lambda eta, y, _: (y - eta) ** 2 + xp.ceil(xp.maximum(y - eta, 0)),
        "accuracy": lambda eta, y, _: (xp.sign(eta) - xp.sign(y)) ** 2 + (y - eta) ** 2,
    }


OURS, PLAIN = losses(jnp, jax.scipy.special.gammaln), losses(np, special.gammaln)
JUMPING, LEVELS = ["fee", "batches", "accuracy"], {"median": 0.5, "quantile": 0.8}
FAMILIES = [name for name in OURS if name not in JUMPING]
SMOOTH = 6  # the first so many share one program, and the rest another
DEFECTS = {
    "collinear": FAMILIES,
    "unused": FAMILIES,
    "missing value": FAMILIES,
    "bad index": FAMILIES,
    "separated": ["logistic"],
    "one-sided group": ["logistic", "Poisson", "negative binomial"],
    "exact fit": ["normal"],
    "underdispersed": ["negative binomial"],
    "empty group": ["additive Poisson"],
    "jump": JUMPING,
}
KNOWN = {
    "collinear": "NOT_IDENTIFIED",
    "unused": "NOT_IDENTIFIED",
    "missing value": "NONFINITE",
    "bad index": "BAD_INDEX",
    "exact fit": "RUNAWAY",
    "one-sided group": "RUNAWAY",
    "empty group": "AT_EDGE",
    "jump": "DISCONTINUOUS",
}


def loss(theta: jax.Array, z: tuple, kind: jax.Array, names: tuple[str, ...]) -> jax.Array:
    x, y, unit = z
    eta = x @ theta + jnp.array([0, 1 / 256, 0], theta.dtype)[unit]
    return jax.lax.switch(kind.astype(int), [OURS[name] for name in names], eta, y, theta[-1])


class Model(NamedTuple):
    family: str
    defect: str | None
    x64: bool
    x: np.ndarray
    y: np.ndarray
    unit: np.ndarray  # picks a small offset
    start: np.ndarray  # for the reference
    clusters: np.ndarray | None
    groups: np.ndarray  # whose parameters and scales are their own; all 0 in a regression

    @property
    def offset(self) -> np.ndarray:
        return (self.unit == 1) / 256


def draw(seed: int) -> Model:
    rng = np.random.default_rng(seed)
    defect = rng.choice([*DEFECTS, "jump"]) if seed % 3 == 0 else None
    family, (n, d) = rng.choice(DEFECTS.get(defect, FAMILIES)), SHAPES[rng.integers(len(SHAPES))]
    k = d - (family in NUISANCE)
    x = rng.normal(size=(n, k)) + rng.uniform(0, 2) * rng.normal(size=(n, 1))
    x[:, 1] = rng.random(n) < rng.uniform(0.15, 0.5)
    x[:, 0], slopes = 1, rng.normal(size=k) * 0.5 / k**0.5
    if defect == "collinear":
        x[:, 2] = 1 - x[:, 1]
    eta = x @ slopes / np.maximum(np.std(x @ slopes), 1)
    scales = np.r_[1, 1, 10 ** rng.uniform(-2, 3, k - 2)]
    x[:, 2:] = (x[:, 2:] + rng.choice([0, 3, 30], k - 2)) * scales[2:]
    x[:, 2] *= defect != "unused"
    y = {
        "logistic": lambda: rng.random(n) < special.expit(2 * eta),
        "Poisson": lambda: rng.poisson(np.exp(1 + eta)),
        "additive Poisson": lambda: rng.poisson(15 + 2 * eta),
        "negative binomial": lambda: rng.poisson(np.exp(1.5 + eta) * rng.gamma(2, 0.5, n)),
    }.get(family, lambda: (eta + rng.standard_t(5, n)) * 10 ** rng.uniform(-1, 1))().astype(float)
    unit = rng.integers(3, size=n)
    if family in LEVELS and rng.random() < 0.5:
        y, unit = np.round(2 * y / y.std()), 0 * unit
    groups, clusters = np.zeros(n, int), None
    if family in LEVELS and defect is None and rng.random() < 0.5:  # kinks at mixed scales
        groups, unit = np.arange(n) % k, 0 * unit
        x, y = np.eye(k)[groups], rng.lognormal(0, 0.5, n) * 10 ** rng.uniform(0, 3.5, k)[groups]
    elif rng.random() < 0.25:
        clusters = rng.integers(rng.choice([6, 40]), size=n)
        if family == "squares" and defect is None:  # a shock to each, and a dummy for the first
            y, x[:, 1] = y + y.std() * rng.normal(size=40)[clusters], clusters == clusters[0]
    if defect == "separated":
        y = 1.0 * (eta > np.median(eta))
    if defect in ("one-sided group", "empty group"):
        y *= 1 - x[:, 1]
        x[:, 2:] *= 1 - x[:, 1:2] * (defect == "empty group")
    if defect == "exact fit":
        y = x @ (slopes / scales) + (unit == 1) / 256
    if defect == "underdispersed":
        y = 1.0 * rng.binomial(8, np.exp(eta / 4) / 4)
    if defect == "missing value":
        x[rng.integers(n), rng.integers(k)] = np.nan
    if defect == "bad index":
        unit[rng.integers(n)] = rng.choice([-1, 3, 99])
    x64 = bool(rng.integers(2))
    x, y = (a if x64 else a.astype(np.float32).astype(float) for a in (x, y))
    x = np.pad(x, ((0, 0), (0, d - k)))
    return Model(str(family), defect, x64, x, y, unit, np.zeros(d), clusters, groups)


def reference(model: Model, family: str) -> tuple[np.ndarray, np.ndarray]:
    """The minimiser and each row's influence on it, by differences on orthogonal columns."""
    (n, d), k = model.x.shape, model.x.shape[1] - (model.family in NUISANCE)
    axes = np.eye(d if family in NUISANCE else k)
    axes[:k, :k] = np.linalg.inv(np.linalg.qr(model.x[:, :k] / n**0.5)[1])
    columns, steps = model.x[:, : len(axes)] @ axes, 1e-4 * np.eye(len(axes))

    def each(u: np.ndarray) -> np.ndarray:
        return PLAIN[family](columns @ u + model.offset, model.y, u[-1])

    def grads(u: np.ndarray) -> np.ndarray:
        return np.array([each(u + step) - each(u - step) for step in steps]) / 2e-4

    u = np.zeros(len(axes))
    if family not in ("logistic", "Poisson", "negative binomial"):
        u[:k] = np.linalg.lstsq(columns[:, :k], model.y)[0]
    u = optimize.minimize(lambda u: each(u).mean(), u, jac=lambda u: grads(u).mean(1), tol=1e-8).x
    hessian = np.array([np.mean(grads(u + s) - grads(u - s), axis=1) for s in steps]) / 2e-4
    return axes @ u, axes @ np.linalg.solve(hessian, grads(u)) / n


def truth(model: Model) -> str:
    if model.defect in KNOWN:
        return KNOWN[model.defect]
    if model.family == "logistic":
        signed = np.linalg.qr(model.x)[0] * (2 * model.y - 1)[:, None]
        if (
            optimize.linprog(-signed.sum(0), -signed, np.zeros(len(signed)), bounds=(-1, 1)).fun
            < -1e-6
        ):
            return "RUNAWAY"
    if model.family == "negative binomial":
        means = np.exp(model.x[:, :-1] @ reference(model, "Poisson")[0] + model.offset)
        if np.sum((model.y - means) ** 2 - model.y) <= 0:
            return "RUNAWAY"
    return "CONVERGED"


def is_right(model: Model, result: gb.Result) -> bool:
    theta, y = np.asarray(result.theta, float), model.y - model.offset
    if model.family in LEVELS:
        best = kinks.least_check_loss(model.x, y, LEVELS[model.family])[1]
        ours, least = (
            np.bincount(model.groups, PLAIN[model.family](model.x @ t, y, 0)) for t in (theta, best)
        )
        return ours.sum() < least.sum() * (1 + 1e-5) and (ours < least * 1.01).all()
    best, influences = reference(model, model.family)
    is_near = bool(np.max(np.abs(theta - best) / np.linalg.norm(influences, axis=1)) < 0.05)
    if model.clusters is None or model.family == "Huber":  # whose Hessian is taken by differences
        return is_near
    (n, d), labels = model.x.shape, np.unique(model.clusters)
    sums = influences @ (model.clusters[:, None] == labels)
    errors = (
        np.linalg.norm(sums, axis=1) * (len(labels) / (len(labels) - 1) * (n - 1) / (n - d)) ** 0.5
    )
    has_error = (np.arange(d) != 1) | (len(np.unique(model.clusters[model.x[:, 1] != 0])) > 1)
    agrees = np.abs(result.stderr / errors - 1) < 0.05
    # Withheld errors are no fault, since they come with a message.
    return is_near and bool(np.all(np.isnan(result.stderr) | (has_error & agrees)))


def fit(model: Model) -> gb.Result:
    names = FAMILIES[:SMOOTH] if model.family in FAMILIES[:SMOOTH] else list(OURS)[SMOOTH:]
    args = float(names.index(model.family)), tuple(names)
    with jax.enable_x64(model.x64):
        data = model.x, model.y, model.unit
        return jax.device_get(gb.fit(loss, model.start, data, args=args, clusters=model.clusters))


def study(first_seed: int, count: int) -> None:
    np.seterr(all="ignore")
    counts: collections.Counter = collections.Counter()
    for seed in range(first_seed, first_seed + count):
        result, expected = fit(model := draw(seed)), truth(model)
        found = result.status.name
        if result.success and not (expected == found and is_right(model, result)):
            found = "wrong success"
        counts[expected, found] += 1
        if found != expected:
            print(
                seed,
                model.family,
                model.defect,
                model.x.shape,
                f"x64={model.x64}",
                found,
                flush=True,
            )
    truths, statuses = (sorted(set(side)) for side in zip(*counts, strict=True))
    rows = [(name, *(counts[name, status] for status in statuses)) for name in truths]
    common.print_table(["truth", *statuses], rows)
