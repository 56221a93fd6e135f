"""Give branch information to a gradient sampling class that knows nothing of it."""

import numpy as np
from scipy.optimize import nnls

import branchinfo as bi


class GradientSampling:
    """The method of Burke, Lewis and Overton (2005). `fun` returns a value and a gradient."""

    def __init__(self, fun):
        self.fun, self.rng = fun, np.random.default_rng(0)

    def sample(self, x, radius):
        offsets = self.rng.normal(size=(2 * x.size, x.size))
        lengths = radius * self.rng.random(len(offsets)) ** (1 / x.size)
        offsets *= (lengths / np.linalg.norm(offsets, axis=1))[:, None]
        return np.array([self.fun(point)[1] for point in (x, *(x + offsets))])

    def step_size(self, x, direction, radius):
        value, length = self.fun.value(x), np.linalg.norm(direction)
        for t in 0.5 ** np.arange(40) / length:
            if self.fun.value(x + t * direction) < value - 1e-8 * t * length**2:
                return t
        return 0.0

    def minimise(self, x):
        for radius in 10.0 ** -np.arange(1, 8):
            for _ in range(500):
                gradients = self.sample(x, radius)
                matrix = np.vstack([np.ones(len(gradients)), gradients.T])
                weights = nnls(matrix, np.eye(len(matrix))[0], maxiter=100 * len(gradients))[0]
                direction = -weights @ gradients / weights.sum()
                if np.linalg.norm(direction) <= 10 * radius:
                    break
                if not (t := self.step_size(x, direction, radius)):
                    break  # A failed search shrinks the radius too.
                x = x + t * direction
        return x


class Augmented(bi.BranchMixin, GradientSampling):
    """The same loop, with the branches' gradients for samples."""

    def minimise(self, x):
        self.use_branches(self.fun, x)
        return super().minimise(x)

    def sample(self, x, radius):
        return self.branch_gradients(x, radius)

    def step_size(self, x, direction, radius):
        return self.branch_step_size(x, direction, radius)


if __name__ == "__main__":
    methods = {
        "plain": lambda fun, x0: GradientSampling(fun).minimise(x0),
        "augmented": lambda fun, x0: Augmented(fun).minimise(x0),
    }
    print(bi.compare(["chained_cb3_1", "shor"], methods, sizes=10, out=None))
