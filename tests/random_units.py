"""Small linear and piecewise-linear programs in random units, and HiGHS's answer in units of 1."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

import branchinfo as bi

#: The units are between these powers of ten.
EXPONENTS = (-9, 12)
#: In units of 1: the error in the value, or the violation, that makes a success wrong.
WRONG = 1e-4


class ModelInUnits:
    """Minimise c'v + |A v - b|_1 + max(B v - d).

    It is subject to bounds, E v = e, G v <= g and |L v - l|_1 <= 3.
    Parts may be absent. The solver sees x = units * v, and each row and the objective in a unit
    too.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = rng.integers(1, 6)
        whole, is_linear = rng.random(2) < 0.5  # Whole numbers make ties, zeros and dependent rows.

        def draw(*shape):
            return rng.integers(-3, 4, shape).astype(float) if whole else rng.normal(size=shape)

        def affine(most, chance):
            rows = rng.integers(1, most + 1) * (rng.random() < chance)
            return draw(rows, n) * (rng.random((rows, n)) < 0.8), draw(rows)

        self.c = draw(n) * (rng.random(n) < 0.7)
        self.A, self.b = affine(6, 0.0 if is_linear else 0.9)
        self.B, self.d = affine(4, 0.0 if is_linear else 0.4)
        self.L, self.l = affine(3, 0.0 if is_linear else 0.3)
        self.E, self.e = affine(max(n // 2, 1), 0.4)
        self.G, self.g = affine(4, 0.9 if is_linear else 0.5)
        ends = np.array([-rng.integers(0, 4, n), rng.integers(1, 6, n)], float)
        is_bounded = rng.random((2, n)) < rng.choice([0.3, 0.9, 1.0])
        self.lower, self.upper = np.where(is_bounded, ends, [[-np.inf], [np.inf]])
        if rng.random() < 0.85:  # The others may be infeasible.
            inside = np.clip(draw(n), self.lower, self.upper)
            self.e, self.l = self.E @ inside, self.L @ inside + draw(self.l.size) / 4
            self.g = self.G @ inside + np.abs(self.g)
        self.start = draw(n) * rng.integers(2)
        self._share_with_units = rng.choice([0.3, 1.0])
        self.units, self.of_value = self._units(n), self._units(1)[0]

    def _units(self, count):
        exponents = self.rng.integers(EXPONENTS[0], EXPONENTS[1] + 1, count)
        return 10.0 ** (exponents * (self.rng.random(count) < self._share_with_units))

    def value(self, v):
        worst = np.max(self.B @ v - self.d) if self.d.size else 0
        return self.c @ v + np.abs(self.A @ v - self.b).sum() + worst

    def violation(self, v):
        excesses = np.abs(self.E @ v - self.e), self.G @ v - self.g, self.lower - v, v - self.upper
        return max(np.concatenate(excesses).max(), np.abs(self.L @ v - self.l).sum() - 3)

    def judge(self, presolve=False):
        """HiGHS's result, in v, the terms of the two norms and the maximum."""
        a, k, m = self.b.size, self.l.size, min(self.d.size, 1)

        def rows(of_v, of_a=0.0, of_k=0.0, of_m=0.0):
            parts = zip((of_a, of_k, of_m), (a, k, m), strict=True)
            return np.hstack([of_v, *(np.broadcast_to(p, (len(of_v), size)) for p, size in parts)])

        inequalities = [
            *((rows(s * self.A, of_a=-np.eye(a)), s * self.b) for s in (1, -1)),
            *((rows(s * self.L, of_k=-np.eye(k)), s * self.l) for s in (1, -1)),
            (rows(np.zeros((1, self.n)), of_k=1.0), [3.0]),
            (rows(self.B, of_m=-1.0), self.d),
            (rows(self.G), self.g),
        ]
        matrices, limits = zip(*inequalities, strict=True)
        return linprog(
            np.r_[self.c, np.ones(a), np.zeros(k), np.ones(m)],
            *(np.vstack(matrices), np.concatenate(limits), rows(self.E), self.e),
            [*zip(self.lower, self.upper, strict=True), *[(None, None)] * (a + k + m)],
            options={"presolve": presolve},
        )

    def arguments(self):
        """The objective and the keywords of `minimize` and `certify`."""
        units = self.units
        of_e, of_g, (of_l,) = (self._units(size) for size in (self.e.size, self.g.size, 1))
        of_a = self._units(self.b.size)
        A, b = of_a[:, None] * self.A / units, of_a * self.b

        def objective(x):
            total = (self.c / units) @ x + (np.abs(A @ x - b) / of_a).sum()
            worst = np.max((self.B / units) @ x - self.d) if self.d.size else 0
            return self.of_value * (total + worst)

        def norm(x):
            return of_l * np.abs((self.L / units) @ x - self.l).sum()

        constraints = [
            LinearConstraint(of_e[:, None] * self.E / units, of_e * self.e, of_e * self.e),
            LinearConstraint(of_g[:, None] * self.G / units, -np.inf, of_g * self.g),
            NonlinearConstraint(norm, -np.inf, 3 * of_l),
        ]
        present = (self.e.size, self.g.size, self.l.size)
        return objective, {
            "bounds": Bounds(self.lower * units, self.upper * units),
            "constraints": [each for each, size in zip(constraints, present, strict=True) if size],
        }


def check_model_in_units(seed, method="auto"):
    """Hold every claim to HiGHS. Returns what the program is, and how the solve ended."""
    model = ModelInUnits(seed)
    objective, keywords = model.arguments()
    result = bi.minimize(
        objective, model.start * model.units, method=method, options={"maxiter": 1000}, **keywords
    )
    judged, v = model.judge(), result.x / model.units
    if judged.status == 4:  # Presolve comes second, as it may not tell infeasible from unbounded.
        judged = model.judge(presolve=True)
    kind = {0: "solvable", 2: "infeasible", 3: "unbounded"}[judged.status]
    if result.success:
        assert kind == "solvable"
        assert model.violation(v) <= WRONG
        assert abs(model.value(v) - judged.fun) <= WRONG * max(1, abs(judged.fun))
    assert result.status != bi.Status.UNBOUNDED or kind == "unbounded"
    assert result.status != bi.Status.INFEASIBLE or kind == "infeasible"
    assert result.status != bi.Status.DISCONTINUOUS
    return kind, "UNPROVEN" if result.success and not result.proven else result.status.name
