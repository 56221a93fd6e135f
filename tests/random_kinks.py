"""Random piecewise-linear models with nested and concave kinks, judged by trying every branch."""

import itertools

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, linprog

import branchinfo as bi

#: Each is slopes[0] * r where r > 0 and slopes[1] * r elsewhere, written in one way.
KINKS = [
    ((1, -1), np.abs),
    ((1, 0), lambda r: np.maximum(r, 0)),
    ((0, 1), lambda r: np.minimum(0, r)),
    ((2, -1), lambda r: np.maximum(-r, 2 * r)),
    ((1, 3), lambda r: np.where(r > 0, r, 3 * r)),
    ((1, -1), lambda r: np.sign(r) * r),
    ((2, 1), lambda r: np.where(r >= 0, 2.0, 1.0) * r),
]


class KinkedModel:
    """Kink k is a function of rows[k] @ (x, the earlier kinks) + levels[k]. It is tested at 0."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n = n = rng.integers(1, 5)
        count = rng.integers(1, 7)

        def draw(*shape):
            return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.6) * 1.0

        self.kinks = [KINKS[k] for k in rng.integers(len(KINKS), size=count)]
        self.rows = np.tril(draw(count, n + count), n - 1)
        for k in np.flatnonzero(rng.random(count) < 0.3):  # Some share an earlier one's surface.
            self.rows[k] = rng.choice([-2, 1, 0.5]) * self.rows[rng.integers(k + 1)]
        self.levels = draw(count) * (rng.random(count) < 0.2)
        self.cost = draw(n + count) + np.r_[np.zeros(n), rng.integers(0, 3, count)]
        self.cost[:n] *= rng.random() < 0.5
        self.limits = draw(rng.integers(0, 3), n + count)
        self.is_equality = rng.random(len(self.limits)) < 0.5
        self.lower, self.upper = np.where(rng.random((2, n)) < 0.25, 0, [[-np.inf], [np.inf]])

    def values(self, x):
        z = list(x)
        for (_, kink), row, level in zip(self.kinks, self.rows, self.levels, strict=True):
            z.append(kink(row[: len(z)] @ np.array(z) + level))
        return np.array(z)

    def steepest_slope(self):
        """The least slope in a feasible direction of size 1, over every branch that meets at 0."""
        arguments, least = self.rows @ self.values(np.zeros(self.n)) + self.levels, 0.0
        for sides in itertools.product(*([1, -1] if r == 0 else [np.sign(r)] for r in arguments)):
            slopes, cone = np.eye(self.n), []
            for (pair, _), row, side, r in zip(
                self.kinks, self.rows, sides, arguments, strict=True
            ):
                normal = row[: len(slopes)] @ slopes
                slopes = np.r_[slopes, [pair[int(side < 0)] * normal]]
                cone.append(-side * normal * (r == 0))
            limits = self.limits @ slopes
            rows = np.r_[cone, limits, -limits[self.is_equality]]
            box = np.c_[self.lower, self.upper].clip(-1, 1)
            least = min(
                least, linprog(self.cost @ slopes, rows, np.zeros(len(rows)), bounds=box).fun
            )
        return least


def check_kinked_model(seed):
    model = KinkedModel(seed)
    origin = np.zeros(model.n)
    at = model.limits @ model.values(origin)
    rows = NonlinearConstraint(
        lambda x: model.limits @ model.values(x), np.where(model.is_equality, at, -np.inf), at
    )

    def objective(x):
        return model.cost @ model.values(x)

    bounds = Bounds(model.lower, model.upper)
    found = bi.certify(objective, origin, bounds=bounds, constraints=[rows] * (at.size > 0))
    assert found.is_stationary == (model.steepest_slope() > -1e-9), found
    assert found.proven == found.is_stationary, found
    if not found.is_stationary:
        assert objective(found.step * found.descent_direction) < objective(origin)
    return found.is_stationary
