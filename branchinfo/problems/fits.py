"""Nonconvex fits to a few hundred seeded data, as users write them in NumPy.

Most have many local minima that differ in the fourth digit, so none has an `optimum`. A study then
takes the best value of its runs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.problem import Problem

#: The objective and the start.
Fit = tuple[Callable[[Array], Any], Any]
Random = np.random.Generator

PROBLEMS: dict[str, Callable[[int], Problem]] = {}
#: The number of data.
M = 300


def _entered(build: Callable[[Random], Fit]) -> None:
    def problem(n: int) -> Problem:
        objective, start = build(np.random.default_rng(0))
        return Problem(build.__name__, objective, np.array(start, dtype=float))

    PROBLEMS[build.__name__] = problem


def _design(rng: Random, columns: int) -> Array:
    return np.column_stack([np.ones(M), rng.normal(size=(M, columns - 1))])


@_entered
def segmented(rng: Random) -> Fit:
    """A broken line with four unknown knots, by least squares."""
    t, even = np.sort(rng.uniform(0, 10, M)), np.array([2.0, 4, 6, 8])

    def line(x: Array) -> Any:
        return x[0] + x[1] * t + np.maximum(t[:, None] - x[6:], 0) @ x[2:6]

    truth = np.r_[1, 1, rng.uniform(1, 3, 4) * [-1, 1, -1, 1], even + rng.uniform(-0.7, 0.7, 4)]
    y = line(truth) + 0.3 * rng.normal(size=M)
    return lambda x: np.mean((line(x) - y) ** 2), np.r_[y.mean(), np.zeros(5), even]


@_entered
def censored_quantile(rng: Random) -> Fit:
    """Powell's median regression for a response that is censored at zero."""
    A = _design(rng, 10)
    y = np.maximum(A @ np.r_[0.5, rng.normal(size=9)] + rng.standard_t(3, M), 0)
    return lambda x: np.mean(np.abs(y - np.maximum(A @ x, 0))) / 2, np.linalg.lstsq(A, y)[0]


@_entered
def trimmed_squares(rng: Random) -> Fit:
    """The mean of the least 70% of the squared residuals, with 25% outliers."""
    A = _design(rng, 10)
    y = A @ rng.normal(size=10) + 0.5 * rng.normal(size=M)
    y[: M // 4] += rng.normal(8, 3, M // 4)
    return lambda x: np.mean(np.sort((A @ x - y) ** 2)[: 7 * M // 10]), np.linalg.lstsq(A, y)[0]


@_entered
def mcp(rng: Random) -> Fit:
    """Least squares with Zhang's minimax concave penalty."""
    A, weight, gamma = rng.normal(size=(M, 30)), 0.15, 3.0
    y = A[:, :10] @ (rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10)) + 0.5 * rng.normal(size=M)

    def objective(x: Array) -> Any:
        a = np.abs(x)
        costs = np.where(
            a <= gamma * weight, weight * a - a**2 / (2 * gamma), gamma * weight**2 / 2
        )
        return np.mean((A @ x - y) ** 2) / 2 + np.sum(costs)

    return objective, np.zeros(30)


@_entered
def max_affine(rng: Random) -> Fit:
    """A maximum of four affine functions, by least squares."""
    A = _design(rng, 5)
    y = (A @ rng.normal(size=(5, 4))).max(axis=1) + 0.1 * rng.normal(size=M)

    def objective(x: Array) -> Any:
        return np.mean((np.max(A @ x.reshape(5, 4), axis=1) - y) ** 2)

    return objective, 0.3 * rng.normal(size=20)


@_entered
def k_medians(rng: Random) -> Fit:
    """The mean l1 distance to the nearest of three centres."""
    points = 4 * rng.normal(size=(3, 3))[rng.integers(3, size=M)] + rng.normal(size=(M, 3))

    def objective(x: Array) -> Any:
        return np.mean(np.min(np.abs(points[:, None, :] - x.reshape(1, 3, 3)).sum(axis=2), axis=1))

    return objective, points[rng.choice(M, 3, replace=False)].ravel()


@_entered
def phase_retrieval(rng: Random) -> Fit:
    """Duchi and Ruan's robust phase retrieval, with 10% corrupt readings."""
    A = rng.normal(size=(M, 30))
    y = (A @ rng.normal(size=30)) ** 2 / 30
    y[: M // 10] = np.abs(5 * rng.normal(size=M // 10))
    return lambda x: np.mean(np.abs((A @ x) ** 2 - y)), rng.normal(size=30) / np.sqrt(30)


@_entered
def relu_network(rng: Random) -> Fit:
    """A hidden layer of four ReLUs, with an l1 loss."""
    A = _design(rng, 4)
    y = np.sin(A[:, 1]) + A[:, 2] * A[:, 3] / 2 + 0.05 * rng.normal(size=M)

    def objective(x: Array) -> Any:
        return np.mean(np.abs(np.maximum(A @ x[:16].reshape(4, 4), 0) @ x[16:20] + x[20] - y))

    return objective, 0.4 * rng.normal(size=21)


@_entered
def balance_points(rng: Random) -> Fit:
    """A building's use of energy against the temperature, with two unknown breakpoints."""
    outside = 55 + 20 * np.sin(np.arange(M) * 2 * np.pi / M) + rng.normal(0, 7, M)

    def use(x: Any) -> Any:
        return x[0] + x[1] * np.maximum(x[2] - outside, 0) + x[3] * np.maximum(outside - x[4], 0)

    metered = use([20, 1.2, 55, 2, 70]) + rng.normal(0, 4, M)
    return lambda x: np.mean((use(x) - metered) ** 2), [10, 1, 60, 1, 65]
