"""Everyday convex models, each in NumPy and in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse


class Job(NamedTuple):
    objective: Callable
    x0: np.ndarray
    #: The same objective of a CVXPY variable.
    convex: Callable
    bounds: tuple = (-np.inf, np.inf)
    #: An affine function that must be zero; it serves both.
    balance: Callable | None = None


def regression(m, n, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    return A, A @ rng.normal(size=n) + rng.standard_t(2, m)


def sparse_regression(m, n, used, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    return A, A[:, :used] @ rng.normal(size=used) + 0.1 * rng.normal(size=m)


def signed_rows(m, n, seed=0):
    A, b = regression(m, n, seed)
    return A * np.sign(b)[:, None]


def noisy_image(k, seed=0):
    i, j = np.mgrid[:k, :k] / k
    clean = ((i - 0.5) ** 2 + (j - 0.5) ** 2 < 0.1) + 0.5 * (i < 0.3)
    return clean + 0.2 * np.random.default_rng(seed).normal(size=(k, k))


def lad(m=5000, n=30, seed=0):
    A, b = regression(m, n, seed)
    return Job(lambda x: np.abs(A @ x - b).sum(), np.zeros(n), lambda x: cp.norm1(A @ x - b))


def small_lad(seed=0):
    return lad(50, 4, seed)


def quantile(m=50_000, n=10, seed=0):
    A, b = regression(m, n, seed)
    return Job(
        lambda x: np.maximum(0.9 * (b - A @ x), -0.1 * (b - A @ x)).sum(),
        np.zeros(n),
        lambda x: cp.sum(cp.maximum(0.9 * (b - A @ x), -0.1 * (b - A @ x))),
    )


def lasso(m=200, n=2000, seed=0):
    A, b = sparse_regression(m, n, 10, seed)
    weight = 0.1 * np.abs(A.T @ b).max()
    return Job(
        lambda x: ((A @ x - b) ** 2).sum() / 2 + weight * np.abs(x).sum(),
        np.zeros(n),
        lambda x: cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x),
    )


def logistic(m=2000, n=200, seed=0):
    A = signed_rows(m, n, seed)
    return Job(
        lambda x: np.logaddexp(0, -A @ x).sum() + 20 * np.abs(x).sum(),
        np.zeros(n),
        lambda x: cp.sum(cp.logistic(-A @ x)) + 20 * cp.norm1(x),
    )


def svm(m=5000, n=100, seed=0):
    A = signed_rows(m, n, seed)
    return Job(
        lambda x: np.maximum(0, 1 - A @ x).sum() + x @ x / 2,
        np.zeros(n),
        lambda x: cp.sum(cp.pos(1 - A @ x)) + cp.sum_squares(x) / 2,
    )


def group_lasso(m=300, n=500, seed=0):
    A, b = sparse_regression(m, n, 20, seed)
    return Job(
        lambda x: (
            ((A @ x - b) ** 2).sum() / 2 + 80 * np.linalg.norm(x.reshape(-1, 5), axis=1).sum()
        ),
        np.zeros(n),
        lambda x: (
            cp.sum_squares(A @ x - b) / 2
            + 80 * cp.sum(cp.norm(x.reshape((n // 5, 5), "C"), axis=1))
        ),
    )


def denoise(k=100, seed=0):
    b = noisy_image(k, seed)

    def cost(u, m):
        return m.sum((u - b) ** 2) / 2 + 0.2 * sum(
            m.sum(m.abs(m.diff(u, axis=axis))) for axis in (0, 1)
        )

    return Job(
        lambda x: cost(x.reshape(k, k), np), b.ravel(), lambda x: cost(x.reshape((k, k), "C"), cp)
    )


def denoise_isotropic(k=64, seed=0):
    b = noisy_image(k, seed)

    def cost(x):
        u = x.reshape(k, k)
        return ((u - b) ** 2).sum() / 2 + 0.2 * np.hypot(
            u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        ).sum()

    return Job(
        cost,
        b.ravel(),
        lambda x: cp.sum_squares(x - b.ravel()) / 2 + 0.2 * cp.tv(x.reshape((k, k), "C")),
    )


def trend(n=20_000, seed=0):
    rng = np.random.default_rng(seed)
    b = 0.01 * np.cumsum(np.cumsum(rng.normal(size=n) * (rng.random(n) < 0.002))) + rng.normal(
        size=n
    )
    return Job(
        lambda x: ((x - b) ** 2).sum() / 2 + 200 * np.abs(np.diff(x, 2)).sum(),
        b,
        lambda x: cp.sum_squares(x - b) / 2 + 200 * cp.norm1(cp.diff(x, 2)),
    )


def cvar(m=3000, n=100, seed=0):
    rng = np.random.default_rng(seed)
    R = 0.0005 + 0.01 * (
        rng.standard_t(4, (m, n)) * rng.uniform(0.5, 2, n) + rng.normal(size=(m, 1))
    )
    return Job(
        lambda x: x[-1] + np.maximum(-R @ x[:-1] - x[-1], 0).mean() / 0.05,
        np.r_[np.ones(n) / n, 0],
        lambda x: x[-1] + cp.sum(cp.pos(-R @ x[:-1] - x[-1])) / m / 0.05,
        (np.r_[np.zeros(n), -np.inf], np.r_[np.full(n, 0.1), np.inf]),
        lambda x: x[:-1].sum() - 1,
    )


def drawdown(m=1000, n=30, seed=0):
    V = np.cumsum(0.0005 + 0.01 * np.random.default_rng(seed).normal(size=(m, n)), axis=0)
    return Job(
        lambda x: (np.maximum.accumulate(V @ x) - V @ x).max(),
        np.ones(n) / n,
        lambda x: cp.max(cp.cummax(V @ x) - V @ x),
        (0, np.inf),
        lambda x: x.sum() - 1,
    )


def fir_filter(m=2000, n=100):
    w = np.pi * np.r_[np.linspace(0, 0.4, m // 2), np.linspace(0.43, 1, m // 2)]
    A, wanted = np.cos(np.outer(w, np.arange(n))), 1.0 * (w <= 0.41 * np.pi)
    return Job(
        lambda x: np.abs(A @ x - wanted).max(), np.zeros(n), lambda x: cp.norm_inf(A @ x - wanted)
    )


def basis_pursuit(m=100, n=400, seed=0):
    A, b = sparse_regression(m, n, 15, seed)
    return Job(lambda x: np.abs(x).sum(), np.zeros(n), cp.norm1, balance=lambda x: A @ x - b)


def battery(n=8760, seed=0):
    rng, angle = np.random.default_rng(seed), np.arange(n - 1) * np.pi / 12
    load = 1 + np.sin(angle) + rng.random(n - 1) - 2 * np.maximum(np.sin(angle - 1), 0)
    price = 0.2 + 0.1 * rng.random(n - 1)

    def bill(level, m):
        grid = load + m.maximum(m.diff(level) / 0.95, m.diff(level) * 0.95)
        return m.sum(m.maximum(m.multiply(price, grid), 0.05 * grid)) + 20 * m.max(grid)

    return Job(lambda x: bill(x, np), np.zeros(n), lambda x: bill(x, cp), (0, 5))


def geometric_median(m=2000, seed=0):
    points = np.random.default_rng(seed).normal(size=(m, 2))
    return Job(
        lambda x: np.linalg.norm(points - x, axis=1).sum(),
        np.ones(2),
        lambda x: cp.sum(cp.norm(points - x[None, :], axis=1)),
    )


JOBS = (
    small_lad,
    lad,
    quantile,
    lasso,
    logistic,
    svm,
    group_lasso,
    denoise,
    denoise_isotropic,
    trend,
    cvar,
    drawdown,
    fir_filter,
    basis_pursuit,
    battery,
    geometric_median,
)


def wide_lad(m=300, n=900, seed=0):
    A, b = sparse_regression(m, n, 10, seed)
    return Job(
        lambda x: np.abs(A @ x - b).sum() + 3 * np.abs(x).sum(),
        np.zeros(n),
        lambda x: cp.norm1(A @ x - b) + 3 * cp.norm1(x),
    )


def elastic_net(m=3000, n=300, seed=0):
    A, b = sparse_regression(m, n, 30, seed)
    return Job(
        lambda x: (
            ((A @ x[1:] + x[0] - b) ** 2).sum() + 100 * np.abs(x[1:]).sum() + 10 * x[1:] @ x[1:]
        ),
        np.zeros(n + 1),
        lambda x: (
            cp.sum_squares(A @ x[1:] + x[0] - b)
            + 100 * cp.norm1(x[1:])
            + 10 * cp.sum_squares(x[1:])
        ),
    )


def fused_lasso(m=150, n=1500, seed=0):
    A, b = sparse_regression(m, n, 40, seed)
    return Job(
        lambda x: (
            ((A @ x - b) ** 2).sum() / 2 + 5 * np.abs(x).sum() + 20 * np.abs(np.diff(x)).sum()
        ),
        np.zeros(n),
        lambda x: cp.sum_squares(A @ x - b) / 2 + 5 * cp.norm1(x) + 20 * cp.norm1(cp.diff(x)),
    )


def sparse_lad(m=10_000, n=300, seed=0):
    rng = np.random.default_rng(seed)
    A = sparse.random(m, n, 0.02, "csr", random_state=rng)
    b = A @ rng.normal(size=n) + rng.standard_t(2, m)
    return Job(lambda x: np.abs(A @ x - b).sum(), np.zeros(n), lambda x: cp.norm1(A @ x - b))


def bounded_tube(m=3000, n=60, seed=0):
    A, b = regression(m, n, seed)
    return Job(
        lambda x: np.maximum(np.abs(A @ x - b) - 0.5, 0).sum() + np.abs(x).max(),
        np.zeros(n),
        lambda x: cp.sum(cp.pos(cp.abs(A @ x - b) - 0.5)) + cp.norm_inf(x),
        (-1, 1),
    )


def huber(m=5000, n=50, seed=0):
    A, b = regression(m, n, seed)

    def loss(r):
        return np.where(np.abs(r) <= 1, r**2, 2 * np.abs(r) - 1).sum()

    return Job(
        lambda x: loss(A @ x - b) + 30 * np.abs(x).sum(),
        np.zeros(n),
        lambda x: cp.sum(cp.huber(A @ x - b)) + 30 * cp.norm1(x),
    )


def root_lasso(m=1000, n=200, seed=0):
    A, b = sparse_regression(m, n, 10, seed)
    return Job(
        lambda x: np.linalg.norm(A @ x - b) + 2 * np.abs(x).sum(),
        np.zeros(n),
        lambda x: cp.norm(A @ x - b) + 2 * cp.norm1(x),
    )


def inventory(n=2000, seed=0):
    demand = np.random.default_rng(seed).gamma(2, size=n)

    def cost(x, m):
        stock = m.cumsum(x - demand)
        return m.sum(m.maximum(0.1 * stock, -stock)) + m.sum(m.abs(m.diff(x)))

    return Job(lambda x: cost(x, np), np.zeros(n), lambda x: cost(x, cp), (0, 3))


#: Other shapes, sums of several penalties, sparse data and bounds.
OTHERS = (
    wide_lad,
    elastic_net,
    fused_lasso,
    sparse_lad,
    bounded_tube,
    huber,
    root_lasso,
    inventory,
)
