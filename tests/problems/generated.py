"""A family's loss as a user might state it: in raw units, on a feasible set, from a far start.

With g the loss in standard coordinates, the problem is

    f(theta, z) = c g(T (theta - origin), z) + tilt . (theta - origin) + constant.

T scales the coordinates and may correlate them, c scales the loss, and the tilt presses on the
active constraints. All of these are in `args`, so problems of one `Setting` share a program.
"""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, stats
from scipy.optimize import LinearConstraint

import gdbls_jax as gb
from tests.problems import losses, sets


class Setting(NamedTuple):
    """What a compiled program is specialised to, besides the method."""

    d: int
    budget: float  # For `fit`, this is the number of rows.
    feasible: str = "none"  # A key of `sets.KINDS`.
    source: str = "draws"  # Or "sobol", or "data".
    x64: bool = False

    def __str__(self) -> str:
        precision = "float64" if self.x64 else "float32"
        return f"d={self.d}, B={self.budget:.0e}, {self.feasible}, {self.source}, {precision}"


class Units(NamedTuple):
    matrix: np.ndarray  # T
    origin: np.ndarray
    size: float  # c
    tilt: np.ndarray
    constant: float = 0.0


class Problem(NamedTuple):
    standard: losses.Standard
    units: Units
    start: np.ndarray
    planted: sets.Planted
    errors: np.ndarray  # Each coordinate's error at the statistical limit.

    @property
    def best(self) -> np.ndarray:
        return self.planted.best

    def restated(self, coordinates: Any = 1.0, loss: float = 1.0, shift: Any = 0.0) -> "Problem":
        """The same problem for the parameter `coordinates` theta + `shift`, and a multiple of f."""
        (matrix, origin, size, tilt, _), old, d = self.units, self.planted, len(self.start)
        factors = np.r_[coordinates * np.ones(d), np.ones(sets.ROWS)]
        normals = factors[:, None] * old.normals / coordinates
        low, high = (
            factors * side + normals @ (shift * np.ones(d)) for side in (old.low, old.high)
        )
        best, start, origin = (coordinates * x + shift for x in (old.best, self.start, origin))
        units = Units(matrix / coordinates, origin, loss * size, loss * tilt / coordinates)
        planted = old._replace(best=best, normals=normals, low=low, high=high)
        return Problem(self.standard, units, start, planted, coordinates * self.errors)

    def with_constant(self, sizes: float) -> "Problem":
        """With so many times c added to the loss, as a likelihood's normalising terms are."""
        return self._replace(units=self.units._replace(constant=sizes * self.units.size))

    def options(
        self, setting: Setting, group: tuple[Callable, ...] | None = None
    ) -> dict[str, Any]:
        """For a solver, with the loss `f`. The losses of a `group` share a compiled program."""
        d, own, (_, normals, low, high, *_) = setting.d, self.standard.loss, self.planted
        group = group or (losses.KINKED if own in losses.KINKED else losses.SMOOTH)
        numbers = losses.Numbers(*(np.ones(d) * number for number in self.standard.numbers))
        options: dict[str, Any] = {"args": (float(group.index(own)), group, numbers, self.units)}
        if setting.feasible != "none":
            options["bounds"] = low[:d], high[:d]
        if setting.feasible == "rows":
            options["constraints"] = LinearConstraint(normals[d:], low[d:], high[d:])
        return options


def f(theta: Any, z: Any, kind: Any, group: tuple, numbers: losses.Numbers, units: Units) -> Any:
    moved = theta - units.origin
    value = jax.lax.switch(kind.astype(int), group, units.matrix @ moved, z, numbers)
    return units.size * value + units.tilt @ moved + units.constant


def source(setting: Setting, seed: int) -> Any:
    size = setting.d + 1
    if setting.source == "sobol":
        return gb.Sobol(size, jax.scipy.special.ndtri)
    if setting.source == "data":
        return np.random.default_rng(seed).normal(size=(int(setting.budget), size))
    return lambda key, n: gb.samplers.normal(key, (n, size))


def _mixing(rng: np.random.Generator, d: int, is_isotropic: bool) -> np.ndarray:
    """Half of the problems have correlated columns, which in a regression are also uncentred."""
    matrix = np.eye(d)
    if rng.random() < (0.5 if is_isotropic else 0.25):
        correlation = rng.uniform(0.3, 0.95)
        matrix = linalg.cholesky(correlation + (1 - correlation) * np.eye(d))
    if is_isotropic and d > 2:
        matrix[1:] = stats.ortho_group.rvs(d - 1, random_state=rng) @ matrix[1:]
    return matrix


def draw(family: str, setting: Setting, seed: int) -> Problem:
    rng, d = np.random.default_rng([seed, zlib.crc32(f"{family} {setting}".encode())]), setting.d
    standard, kind = losses.FAMILIES[family](rng, d), rng.choice(sets.KINDS[setting.feasible])
    scales = 10 ** rng.uniform(-3, 3, rng.choice([1, d]))
    scales = rng.uniform(0.1, 0.3, d) / d if kind == "simplex" else scales
    matrix, size = _mixing(rng, d, standard.is_isotropic) / scales, 10 ** rng.uniform(-3, 3)
    inverse = np.linalg.inv(matrix)
    best, start = inverse @ standard.numbers.best, inverse @ standard.start

    def errors(axes: np.ndarray) -> np.ndarray:
        """Along these axes of u."""
        influence = inverse @ axes @ np.linalg.solve(axes.T @ standard.hessian @ axes, axes.T)
        return np.sqrt(np.sum(influence @ standard.noise * influence, axis=1) / setting.budget)

    lengths = np.maximum(np.linalg.norm(inverse, axis=1), 10 * errors(np.eye(d)))
    planted = sets.plant(kind, rng, best, lengths)
    # The tilt is of the size of one sample's noise, which is many times that of the mean.
    pull = planted.pull @ inverse
    pressure = np.sqrt(
        pull @ np.linalg.solve(standard.noise, pull) / max(planted.is_active.sum(), 1)
    )
    tilt = size * rng.uniform(0.5, 2) * planted.pull / (pressure or 1)
    active = planted.normals[planted.is_active] @ inverse
    active /= np.linalg.norm(active, axis=1, keepdims=True)
    axes = linalg.null_space(active, rcond=1e-10) if len(active) else np.eye(d)
    units = Units(matrix, planted.best - best, size, tilt)
    return Problem(standard, units, start + units.origin, planted, errors(axes))
