"""Give branch information to a proximal bundle class that knows nothing of it."""

import numpy as np

import branchinfo as bi
from branchinfo.subproblems.simplex import SimplexQP


class ProximalBundle:
    """The method of Kiwiel (1985), with a locality measure. `fun` gives a value and a gradient."""

    def __init__(self, fun):
        self.fun, self.cuts, self.qp = fun, [], SimplexQP()

    def evaluate(self, x):
        value, gradient = self.fun(x)
        if np.isfinite(value) and np.abs(gradient).max() < 1e100:
            self.cuts = [*self.cuts[-(2 * x.size + 50) :], (x, value, gradient)]
        return value

    def subproblem(self, x, value, weight):
        """The step that minimises the cutting-plane model plus weight |step|^2 / 2."""
        points, values, gradients = map(np.array, zip(*self.cuts, strict=True))
        errors = np.abs(value - values - np.sum(gradients * (x - points), axis=1))
        errors = np.maximum(errors, 0.1 * np.sum((x - points) ** 2, axis=1))
        shares, aggregate, length = self.qp.solve(gradients, weight * errors)
        self.cuts.sort(key=lambda cut, used=points[shares > 0]: (used == cut[0]).all(1).any())
        return -aggregate / weight, length**2 / weight + shares @ errors

    def minimise(self, x):
        value, weight = self.evaluate(x), 1.0
        for _ in range(5000):
            step, decrease = self.subproblem(x, value, weight)
            if decrease <= 1e-9 * max(1.0, abs(value)):
                break
            trial = self.evaluate(x + step)
            ratio = (value - trial) / decrease
            if ratio > 0.01:  # A serious step.
                x, value = x + step, trial
            if ratio > 0.5:
                weight *= max(2 * (1 - ratio), 0.1)
            elif ratio < 0:
                weight *= 1.2
        return x


class Augmented(bi.BranchMixin, ProximalBundle):
    """The same loop, with the tangents of all operators' arms for cuts."""

    def minimise(self, x):
        self.use_branches(self.fun, x)
        return super().minimise(x)

    def evaluate(self, x):
        return self.branch_objective(x)

    def subproblem(self, x, value, weight):
        return self.branch_proposal(x, weight)


if __name__ == "__main__":
    methods = {
        "plain": lambda fun, x0: ProximalBundle(fun).minimise(x0),
        "augmented": lambda fun, x0: Augmented(fun).minimise(x0),
    }
    print(bi.compare(["chained_cb3_1", "shor"], methods, sizes=10, out=None))
