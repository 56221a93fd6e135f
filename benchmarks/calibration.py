"""Nonconvex fits, simulations and designs in plain Python.

`AIMS` has a value that a good local method reaches from the start, with a margin where minima are
many.

Running this file runs `calibration_race`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import common  # noqa: F401  # isort: skip (it sets the BLAS threads before NumPy loads)

import numpy as np
from scipy.spatial.distance import pdist


class Job(NamedTuple):
    objective: Callable
    x0: Any
    bounds: Any = None
    constraints: Any = ()


def segmented(m=2000, knots=4, seed=0):
    """Least-squares broken line with unknown knots: intercept, slope, slope changes, knots."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 10, m))
    even = np.linspace(0, 10, knots + 2)[1:-1]

    def line(x):
        return x[0] + x[1] * t + np.maximum(t[:, None] - x[2 + knots :], 0) @ x[2 : 2 + knots]

    changes = rng.uniform(1, 3, knots) * (-1.0) ** np.arange(1, knots + 1)
    truth = np.r_[1, 1, changes, even + rng.uniform(-0.7, 0.7, knots)]
    y = line(truth) + 0.3 * rng.normal(size=m)

    def objective(x):
        return np.mean((line(x) - y) ** 2)

    bounds = [(None, None)] * (2 + knots) + [(0, 10)] * knots
    return Job(objective, np.r_[y.mean(), np.zeros(1 + knots), even], bounds)


def censored_quantile(m=2000, n=10, tau=0.5, seed=0):
    """Powell's estimator for a response that is censored at zero, from least squares."""
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(m), rng.normal(size=(m, n - 1))]
    truth = np.r_[0.5, rng.normal(size=n - 1)]
    y = np.maximum(A @ truth + rng.standard_t(3, m), 0)

    def objective(x):
        r = y - np.maximum(A @ x, 0)
        return np.mean(np.maximum(tau * r, (tau - 1) * r))

    return Job(objective, np.linalg.lstsq(A, y)[0])


def _contaminated(m, n, seed):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(m), rng.normal(size=(m, n - 1))]
    truth = rng.normal(size=n)
    y = A @ truth + 0.5 * rng.normal(size=m)
    y[: m // 4] += rng.normal(8, 3, m // 4)
    return A, y


def trimmed_squares(m=1000, n=10, seed=0):
    """Least trimmed squares with 25% outliers, from least squares."""
    A, y = _contaminated(m, n, seed)

    def objective(x):
        return np.mean(np.sort((A @ x - y) ** 2)[: int(0.7 * m)])

    return Job(objective, np.linalg.lstsq(A, y)[0])


def sparse_data(m, n, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    truth = np.r_[rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10), np.zeros(n - 10)]
    return A, A @ truth + 0.5 * rng.normal(size=m)


def mcp(m=200, n=500, weight=0.15, gamma=3.0, seed=0):
    """Wide least squares with Zhang's minimax concave penalty."""

    def penalty(a):
        return np.where(a <= gamma * weight, weight * a - a**2 / (2 * gamma), gamma * weight**2 / 2)

    def objective(x):
        return np.sum((A @ x - y) ** 2) / (2 * m) + np.sum(penalty(np.abs(x)))

    A, y = sparse_data(m, n, seed)
    return Job(objective, np.zeros(n))


def max_affine(m=2000, d=5, pieces=6, seed=0):
    """Least-squares fit of a maximum of affine functions."""
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(m), rng.normal(size=(m, d))]
    truth = rng.normal(size=(d + 1, pieces))
    y = (A @ truth).max(axis=1) + 0.1 * rng.normal(size=m)

    def objective(x):
        return np.mean((np.max(A @ x.reshape(d + 1, pieces), axis=1) - y) ** 2)

    return Job(objective, 0.3 * rng.normal(size=truth.size))


def _clusters(distance, m, d, k, seed):
    rng = np.random.default_rng(seed)
    truth = 4 * rng.normal(size=(k, d))
    points = truth[rng.integers(k, size=m)] + rng.normal(size=(m, d))

    def objective(x):
        return np.mean(np.min(distance(points[:, None, :] - x.reshape(1, k, d)), axis=1))

    start = points[rng.choice(m, k, replace=False)]  # Forgy's start: centres at data points
    return Job(objective, start.ravel())


def k_medians(m=1000, d=4, k=5, seed=0):
    """Mean l1 distance to the nearest centre."""
    return _clusters(lambda offsets: np.sum(np.abs(offsets), axis=2), m, d, k, seed)


def phase_retrieval(m=800, n=100, seed=0):
    """Duchi and Ruan's robust phase retrieval with 10% corrupt readings, from a random start."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    truth = rng.normal(size=n) / np.sqrt(n)
    y = (A @ truth) ** 2
    y[: m // 10] = np.abs(5 * rng.normal(size=m // 10))

    def objective(x):
        return np.mean(np.abs((A @ x) ** 2 - y))

    return Job(objective, rng.normal(size=n) / np.sqrt(n))


def relu_network(m=500, d=4, hidden=10, seed=0):
    """One hidden layer of ReLUs with an l1 loss."""
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(m), rng.normal(size=(m, d))]
    y = np.sin(A[:, 1]) + A[:, 2] * A[:, 3] / 2 + 0.05 * rng.normal(size=m)
    first = (d + 1) * hidden

    def objective(x):
        layer = np.maximum(A @ x[:first].reshape(d + 1, hidden), 0)
        return np.mean(np.abs(layer @ x[first:-1] + x[-1] - y))

    return Job(objective, 0.4 * rng.normal(size=first + hidden + 1))


def rainfall_runoff(days=2000, seed=0):
    """A soil bucket and two reservoirs, with min and max in a daily loop; loss is 1 - NSE."""
    rng = np.random.default_rng(seed)
    rain = (rng.random(days) < 0.35) * rng.gamma(0.8, 10, days)
    demand = 2 + 1.5 * np.sin(2 * np.pi * np.arange(days) / 365)

    def simulate(x):
        capacity, wilting, percolation, threshold, quick, slow = x
        soil, upper, lower, flows = 50.0, 0.0, 20.0, []
        for p, e in zip(rain.tolist(), demand.tolist(), strict=True):
            soil = soil + p
            spill = max(soil - capacity, 0.0)
            soil = soil - spill
            soil = soil - e * min(soil / (wilting * capacity), 1.0)
            upper = upper + spill
            down = min(upper, percolation)
            fast = quick * max(upper - down - threshold, 0.0)
            base = slow * (lower + down)
            upper, lower = upper - down - fast, lower + down - base
            flows.append(fast + base)
        return np.array(flows)

    truth = np.array([120, 0.6, 1.5, 8, 0.35, 0.03])
    observed = simulate(truth) * np.exp(0.15 * rng.normal(size=days))

    def objective(x):
        return np.mean((simulate(x) - observed) ** 2) / np.var(observed)

    bounds = [(30, 400), (0.2, 1), (0.1, 6), (0, 40), (0.05, 0.9), (0.001, 0.2)]
    return Job(objective, np.mean(bounds, axis=1), bounds)


def h_infinity(frequencies=400):
    """Mixed-sensitivity tuning of a PID for a delayed plant, on a grid, in complex numbers."""
    s = 1j * np.logspace(-2, 2, frequencies)
    plant = np.exp(-0.5 * s) / ((s + 1) * (0.3 * s + 1))
    low, high = (s / 2 + 0.6) / (s + 0.006), (s + 1.5) / (0.1 * s + 3)

    def objective(x):
        loop = plant * (x[0] + x[1] / s + x[2] * s / (0.05 * s + 1))
        return np.max(np.maximum(np.abs(low / (1 + loop)), np.abs(high * loop / (1 + loop))))

    return Job(objective, [0.2, 0.1, 0], [(0, 3)] * 3)


def egarch(n=1500):
    """Nelson's volatility model: abs in a recurrence over the days."""
    rng, level = np.random.default_rng(2), 0
    returns = np.zeros(n)
    for t in range(n):
        z = rng.normal()
        returns[t] = 0.03 + np.exp(level / 2) * z
        level = 0.01 + 0.15 * (abs(z) - 0.8) - 0.08 * z + 0.96 * level

    def deviance(p):
        shock, h = returns - p[0], np.zeros(n)
        h[0] = np.log(returns.var())
        for t in range(1, n):
            z = shock[t - 1] / np.exp(h[t - 1] / 2)
            h[t] = p[1] + p[2] * (abs(z) - np.sqrt(2 / np.pi)) + p[3] * z + p[4] * h[t - 1]
        return 0.5 * np.sum(np.log(2 * np.pi) + h + shock**2 / np.exp(h))

    return Job(deviance, [0, 0, 0.1, 0, 0.9])


def pid_loop():
    """Python's `if` on a state that is carried along."""

    def cost(gains):
        kp, ki, kd, unwind, lag = gains
        place = speed = total = last = slope = wish = force = 0
        places, forces = np.zeros(800), np.zeros(800)
        for k in range(800):
            error = 500 - place
            total += 0.1 * (ki * error + unwind * (force - wish))
            slope, last = (error - last + lag * slope) / (0.1 + lag), error
            new = wish = kp * error + total + kd * slope
            if new > 100:
                new = 100
            elif new < -100:
                new = -100
            if new > force + 4:
                new = force + 4
            elif new < force - 4:
                new = force - 4
            places[k], forces[k], force = place, new, new
            speed += 0.01 * (force - 0.5 * speed)
            place += 0.1 * speed
        return np.sum((500 - places) ** 2) + np.sum(forces**2)

    return Job(cost, [1, 0.1, 5, 0.1, 1], bounds=[(0, None)] * 5)


def balance_points(seed=0):
    """A long step carries a breakpoint out of the data, and onto a plateau."""
    rng = np.random.default_rng(4 + seed)
    outside = 55 + 20 * np.sin(np.arange(365) * 2 * np.pi / 365) + rng.normal(0, 7, 365)

    def use(p):
        return p[0] + p[1] * np.maximum(p[2] - outside, 0) + p[3] * np.maximum(outside - p[4], 0)

    metered = use([20, 1.2, 55, 2, 70]) + rng.normal(0, 4, 365)
    return Job(lambda p: np.sum((use(p) - metered) ** 2), [10, 1, 60, 1, 65])


def side_lobes():
    """An antenna array, in complex numbers."""

    def steer(degrees):
        return np.exp(-1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(20)))

    sides, ahead = steer(np.r_[-90:11, 30:91]), steer(20)[0]
    gain = {"type": "eq", "fun": lambda x: (ahead @ (x[:20] + 1j * x[20:])).real - 1}
    start = np.r_[ahead.real, -ahead.imag] / 20
    return Job(lambda x: np.abs(sides @ (x[:20] + 1j * x[20:])).max(), start, constraints=gain)


def spread_points():
    """Twenty points in an ellipse, as far apart as can be."""
    inside = {"type": "ineq", "fun": lambda x: 1 - (x[::2] / 2) ** 2 - (x[1::2] / 1.15) ** 2}
    start = np.random.default_rng(0).uniform(-0.7, 0.7, 40)
    return Job(lambda x: -pdist(x.reshape(-1, 2)).min(), start, constraints=inside)


AIMS = {
    segmented: 0.08906,
    censored_quantile: 0.30409,
    trimmed_squares: 0.15895,
    mcp: 0.44752,
    max_affine: 0.0108,
    k_medians: 4.423,
    phase_retrieval: 0.31624,
    relu_network: 0.092,
    rainfall_runoff: 0.0272,
    h_infinity: 0.79788,
    egarch: 2445.03,
    pid_loop: 18064000,
    balance_points: 6900,
    side_lobes: 0.01448,
    spread_points: -0.7,
}


if __name__ == "__main__":
    import calibration_race

    calibration_race.main()
