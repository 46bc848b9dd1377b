"""The paper's pseudo-code in plain NumPy, line by line. It shares nothing with the package."""

import math

import numpy as np


class Poisson:
    """F_n and its gradient for Poisson regression on the first n rows."""

    def __init__(self, x, y, n):
        self.x, self.y, self.n = x[:n], y[:n], n

    def value(self, theta):
        with np.errstate(over="ignore", invalid="ignore"):
            return np.mean(np.exp(self.x @ theta) - self.y * (self.x @ theta))

    def grad(self, theta):
        return self.x.T @ (np.exp(self.x @ theta) - self.y) / self.n


class Cauchy(Poisson):
    """A loss that is not convex."""

    def value(self, theta):
        return np.mean(20 * np.log1p((self.y - self.x @ theta) ** 2))

    def grad(self, theta):
        residual = self.y - self.x @ theta
        return self.x.T @ (-40 * residual / (1 + residual**2)) / self.n


def algorithm_1(g, grad, x, steps, beta):
    for _ in range(steps):
        G, v = grad(x), 1.0
        while not g(x - v * G) <= g(x) - v / 2 * G @ G:
            v *= beta
        x = x - v * G
    return x


def backtrack(F, theta, g, G, v, B, beta, price):
    """Lines 11 to 17 of Algorithm 3: the step or None, its value, and the budget left."""
    trial, B = F.value(theta - v * G), B - price
    while not trial <= g - v / 2 * G @ G and price <= B:
        v *= beta
        trial, B = F.value(theta - v * G), B - price
    return (v if trial <= g - v / 2 * G @ G else None), trial, B


def algorithm_3(F, theta, B, tau, beta, c_eval, c_grad, descent="backtracking"):
    value_price, grad_price = F.n * c_eval, F.n * c_grad
    G, B = F.grad(theta), B - grad_price
    if value_price > B:
        return theta, B
    g, B = F.value(theta), B - value_price
    if descent == "adaptive":
        return adaptive(F, theta, g, G, B, tau, beta, value_price, grad_price)
    first, streak, landed = 1.0, 0, theta
    while np.linalg.norm(G) > tau and value_price <= B:
        v, trial, B = backtrack(F, theta, g, G, first, B, beta, value_price)
        if v is None:
            break
        theta, g = theta - v * G, trial
        if descent == "nesterov":
            if value_price > B:
                break
            first, streak = min(1.0, v / beta), streak + 1
            ahead, landed = theta + streak / (streak + 3) * (theta - landed), theta
            B -= value_price
            if F.value(ahead) <= g:
                theta, g = ahead, F.value(ahead)
            else:
                streak = 0
        if grad_price > B:
            break
        G, B = F.grad(theta), B - grad_price
    return theta, B


def adaptive(F, theta, g, G, B, tau, beta, value_price, grad_price):
    if np.linalg.norm(G) <= tau or value_price > B:
        return theta, B
    v, _, B = backtrack(F, theta, g, G, 1.0, B, beta, value_price)
    if v is None:
        return theta, B
    before, G_before, theta, growth = theta, G, theta - v * G, math.inf
    if grad_price > B:
        return theta, B
    G, B = F.grad(theta), B - grad_price
    while np.linalg.norm(G) > tau and grad_price <= B:
        local = np.linalg.norm(theta - before) / (2 * np.linalg.norm(G - G_before))
        following = min(math.sqrt(1 + growth) * v, local)
        v, growth = following, following / v
        before, G_before, theta = theta, G, theta - v * G
        G, B = F.grad(theta), B - grad_price
    return theta, B


def algorithm_4(data, theta, budget, options, c_eval=1, c_grad=1, model=Poisson):
    """The estimate, the budget spent, the stages started and the last one that moved."""
    B, j, moved, o, rows = budget, 0, 0, options, len(data[1])
    while B > 0 and j < o.max_stages:
        gamma = 1 - o.delta ** (j + 1)
        n = min(rows, max(o.min_samples, math.ceil(o.kappa * budget**gamma)))
        if n * c_grad > B:
            break
        j += 1
        tau = o.tau * budget ** (-o.alpha / (1 + o.alpha) * gamma)
        if o.exhaust_last and (j == o.max_stages or n == rows):
            tau = 0
        start = theta
        theta, B = algorithm_3(model(*data, n), theta, B, tau, o.beta, c_eval, c_grad, o.descent)
        moved = j if (theta != start).any() else moved
        if n == rows:
            break
    return theta, budget - B, j, moved


def fixed_split(data, theta, budget, shares, alpha, beta):
    spent, delta, c = 0, 2 * alpha / (1 + 3 * alpha), 0
    for j, share in enumerate(shares, start=1):
        n = math.ceil(budget ** ((1 + alpha) * (1 + 2 * c) / (1 + 3 * alpha)))
        c, allowance = (1 - delta**j) * alpha / (1 + alpha), math.floor(share * budget)
        if n <= allowance:
            theta, left = algorithm_3(Poisson(*data, n), theta, allowance, 0, beta, 1, 1)
            spent += allowance - left
    return theta, spent
