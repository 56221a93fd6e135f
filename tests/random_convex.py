"""Random convex models, each in a random spelling, and their answer from a conic program."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import branchinfo as bi

#: Ways to write max(r, 0).
HINGES = {
    "maximum": lambda r: np.maximum(r, 0),
    "minimum": lambda r: r - np.minimum(0, r),
    "abs": lambda r: (r + np.abs(r)) / 2,
    "where": lambda r: np.where(r > 0, r, 0),
    "where, reversed": lambda r: np.where(r <= 0, 0, r),
    "clip": lambda r: np.clip(r, 0, None),
    "gate": lambda r: (r >= 0) * r,
    "sign": lambda r: (1 + np.sign(r)) * r / 2,
    "slope": lambda r: np.where(r < 0, 0.0, 1.0) * r,
    "two parts": lambda r: 2 * np.maximum(r, 0) + np.minimum(r, 0) - r,
    "kinks that cancel": lambda r: np.abs(3 * r) / 2 - np.maximum(-2 * r, 0) - r / 2,
}


class ConvexModel:
    """Minimise c'x + sum of max(A x - b, 0) + max(B x - d) + |Q x - q|^2 / 2 + |N x - v|.

    It is subject to bounds, E x = e, G x <= g and |L x - l|_1 <= radius. Parts may be absent.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = rng.integers(1, 7)
        whole = rng.random() < 0.5  # Whole numbers make many ties and dependent rows.

        def draw(*shape):
            return rng.integers(-3, 4, shape).astype(float) if whole else rng.normal(size=shape)

        def affine(most, chance):
            rows = rng.integers(1, most + 1) * (rng.random() < chance)
            return draw(rows, n), draw(rows)

        self.c = draw(n) * rng.integers(2)
        A, b = affine(8, 1)
        steep = 1 + np.abs(self.c)  # These hinges outgrow the linear term, so there is a minimum.
        self.A, self.b = np.r_[A, np.diag(steep), -np.diag(steep)], np.r_[b, 3 * steep, 3 * steep]
        self.B, self.d = affine(4, 0.4)
        self.B, self.d = np.r_[self.B, np.zeros((1, n))], np.r_[self.d, 0]
        self.Q, self.q = affine(3, 0.3)
        self.N, self.v = affine(3, 0.2)
        self.E, self.e = affine(max(n // 2, 1), 0.5)
        self.G, self.g = affine(3, 0.5)
        self.L, self.l = affine(3, 0.3)
        self.radius = float(rng.integers(1, 6))
        self.lower, self.upper = np.where(
            rng.random((2, n)) < 0.3, [[-2], [1]], [[-np.inf], [np.inf]]
        )

    def least_value(self):
        """By Clarabel, on the epigraph form. None if the model is infeasible."""
        sizes = [self.n, len(self.b), 1, 1, len(self.l)]
        x, hinge, top, norm, part = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        below = [
            (self.A @ x - hinge, self.b),
            (-hinge, 0 * self.b),
            (self.B @ x - top, self.d),
            (self.G @ x, self.g),
            (self.L @ x - part, self.l),
            (-self.L @ x - part, -self.l),
            (part.sum(0, keepdims=True), [self.radius]),
            (x[high], self.upper[high]),
            (-x[low], -self.lower[low]),
        ]
        rows, sides = zip(
            (self.E @ x, self.e), *below, (-norm, [0]), (self.N @ x, self.v), strict=True
        )
        cones = [
            clarabel.ZeroConeT(len(self.e)),
            clarabel.NonnegativeConeT(sum(len(side) for _, side in below)),
            clarabel.SecondOrderConeT(1 + len(self.v)),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        cost = (self.c - self.q @ self.Q) @ x + hinge.sum(0) + top[0] + norm[0]
        curvature = sparse.triu((self.Q @ x).T @ (self.Q @ x), format="csc")
        matrix = sparse.csc_matrix(np.vstack(rows))
        found = clarabel.DefaultSolver(
            curvature, cost, matrix, np.concatenate(sides), cones, settings
        ).solve()
        return None if "Infeasible" in str(found.status) else found.obj_val + self.q @ self.q / 2

    def spelt(self):
        """The arguments of `minimize` in a random spelling, and the factor on the objective."""
        rng, n = self.rng, self.n
        hinge, other = (HINGES[name] for name in rng.choice(list(HINGES), 2))
        scaled = rng.random() < 0.5
        units = 10.0 ** rng.integers(-4, 7, n) if scaled else np.ones(n)
        factor = 10.0 ** rng.integers(-4, 7) if scaled else 1.0
        # Either the hinges are operators, or they are variables: A x - b = plus - minus.
        split = len(self.b) * (rng.random() < 0.15)

        def objective(z):
            x = z[:n] / units
            total = z[n : n + split].sum() if split else hinge(self.A @ x - self.b).sum()
            total += (
                self.c @ x + (self.B @ x - self.d).max() + ((self.Q @ x - self.q) ** 2).sum() / 2
            )
            return factor * (total + (np.linalg.norm(self.N @ x - self.v) if self.v.size else 0))

        def linear(matrix, lower, upper):
            padded = np.pad(matrix / units, ((0, 0), (0, 2 * split)))
            size = 10.0 ** rng.integers(0, 4)
            return [LinearConstraint(size * padded, size * lower, size * upper)] * (len(matrix) > 0)

        def ball(z):
            r = self.L @ (z[:n] / units) - self.l
            return (other(r) + other(-r)).sum()

        rows = linear(self.G, -np.inf, self.g)
        if rng.random() < 0.5:
            rows += linear(self.E, self.e, self.e)
        else:
            rows += linear(self.E, -np.inf, self.e) + linear(self.E, self.e, np.inf)
        if rng.random() < 0.3:  # Redundant rows.
            rows += linear(self.E, self.e, self.e) + linear(
                np.cumsum(self.G, 0), -np.inf, np.cumsum(self.g)
            )
        rows += [NonlinearConstraint(ball, -np.inf, self.radius)] * (self.l.size > 0)
        if split:
            parts = np.c_[self.A / units, -np.eye(split), np.eye(split)]
            rows.append(LinearConstraint(parts, self.b, self.b))
        start = rng.choice([0, 1, 1e3]) * rng.normal(size=n) * units
        bounds = Bounds(
            np.r_[self.lower * units, np.zeros(2 * split)],
            np.r_[self.upper * units, np.full(2 * split, np.inf)],
        )
        return (
            objective,
            np.pad(start, (0, 2 * split)),
            {"bounds": bounds, "constraints": rows},
            factor,
        )


def check_convex_model(seed):
    model = ConvexModel(seed)
    least = model.least_value()
    objective, start, limits, factor = model.spelt()
    result = bi.minimize(objective, start, **limits, options={"maxiter": 2000})
    if least is None:
        assert result.status == bi.Status.INFEASIBLE, result
        return
    assert result.success, result
    assert abs(result.fun / factor - least) <= 2e-6 * max(1, abs(least)), (result, factor * least)
    assert bi.certify(objective, result.x, **limits).is_stationary, result
