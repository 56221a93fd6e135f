"""Give branch information to a solver class that knows nothing of it, by subclassing."""

import numpy as np
from scipy.optimize import nnls

import branchinfo as bi


class TheirSolver:
    """Somebody's gradient sampling, on a function that returns a value and a gradient."""

    def __init__(self, fun):
        self.fun, self.rng = fun, np.random.default_rng(0)

    def sample(self, x, radius):
        offsets = self.rng.uniform(-radius, radius, (2 * x.size, x.size)) / np.sqrt(x.size)
        return np.array([self.fun(point)[1] for point in (x, *(x + offsets))])

    def step_size(self, x, direction, radius):
        value = self.fun(x)[0]
        return next((t for t in 0.5 ** np.arange(40) if self.fun(x + t * direction)[0] < value), 0)

    def minimise(self, x):
        for radius in 10.0 ** -np.arange(1, 7):
            for _ in range(300):
                gradients = self.sample(x, radius)
                matrix = np.vstack([np.ones(len(gradients)), gradients.T])
                weights = nnls(matrix, np.eye(len(matrix))[0])[0]
                direction = -weights @ gradients / weights.sum()
                if np.linalg.norm(direction) <= 10 * radius:
                    break
                x = x + self.step_size(x, direction, radius) * direction
        return x


class Augmented(bi.BranchAwareLineSearch, TheirSolver):
    """The same solver, with representatives for samples and the branch-aware search."""

    def __init__(self, encoder):
        self.encoder = encoder

    def minimise(self, x):
        self.branches = bi.BranchBundle().track(self.encoder, x)
        return super().minimise(x)

    def sample(self, x, radius):
        return self.branches.gradients(x, radius)

    def step_size(self, x, direction, radius):
        return self.branch_step(self.branches, x, direction, radius)


if __name__ == "__main__":
    problem = bi.problems.get("chained_cb3_1", n=10)
    encoder = bi.encode(problem.model)

    def fun(x):
        point = encoder.evaluate(x)
        return point.value, encoder.gradient(point)

    for solver in (TheirSolver(fun), Augmented(encoder)):
        gap = fun(solver.minimise(problem.x0))[0] - problem.optimum
        print(f"{type(solver).__name__}: gap {gap:.1e}")
