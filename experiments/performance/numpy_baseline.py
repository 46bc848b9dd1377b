"""Algorithm 4 as a careful NumPy user would write it: vectorised, cached, gradients by hand."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Samples = tuple[np.ndarray, np.ndarray]


class Model(NamedTuple):
    draw: Callable[[np.random.Generator, int], Samples]
    predict: Callable[[np.ndarray, np.ndarray], np.ndarray]
    theta0: np.ndarray


def example_1() -> Model:
    def draw(rng: np.random.Generator, n: int) -> Samples:
        return rng.poisson(1, n).astype(float), rng.poisson(1, n).astype(float)

    return Model(draw, np.multiply, np.ones(()))


def example_2(theta_star: np.ndarray) -> Model:
    def draw(rng: np.random.Generator, n: int) -> Samples:
        x = rng.uniform(-1, 1, (n, theta_star.size))
        x[:, 0] = rng.poisson(1, n)
        return x, rng.poisson(np.exp(x @ theta_star)).astype(float)

    return Model(draw, np.matmul, np.ones(theta_star.size))


def solve(model: Model, budget: int, seed: int, delta: float = 0.95) -> np.ndarray:
    rng, theta, left, drawn = np.random.default_rng(seed), model.theta0, budget, 0
    # Untouched pages cost nothing, so the store is allocated once and never copied.
    store = [np.empty((budget // 8, *leaf.shape[1:])) for leaf in model.draw(rng, 1)]
    for j in range(1, 10_001):
        gamma = 1 - delta**j
        n = max(100, math.ceil(budget**gamma))
        if left < n:
            break
        for leaf, fresh in zip(store, model.draw(rng, n - drawn), strict=True):
            leaf[drawn:n] = fresh
        drawn = n
        with np.errstate(over="ignore"):
            theta, left = _descend(
                model, theta, store[0][:n], store[1][:n], left, budget ** (-gamma / 2)
            )
    return theta


def _descend(
    model: Model, theta: np.ndarray, x: np.ndarray, y: np.ndarray, left: int, tolerance: float
) -> tuple[np.ndarray, int]:
    n = len(y)

    def value(theta: np.ndarray) -> float:
        predictor = model.predict(x, theta)
        return (np.exp(predictor).sum() - y @ predictor) / n

    def gradient(theta: np.ndarray) -> np.ndarray:
        return (np.exp(model.predict(x, theta)) - y) @ x / n

    grad, left = gradient(theta), left - n
    if left < n:
        return theta, left
    current, left = value(theta), left - n
    while (squared := np.sum(grad**2)) > tolerance**2 and left >= n:
        step = 1.0
        trial, left = value(theta - grad), left - n
        while not trial <= current - step / 2 * squared and left >= n:
            step /= 2
            trial, left = value(theta - step * grad), left - n
        if trial <= current - step / 2 * squared:
            theta, current = theta - step * grad, trial
            if left < n:
                break
            grad, left = gradient(theta), left - n
    return theta, left
