"""Give branch information to a BFGS class that knows nothing of it."""

import numpy as np

import branchinfo as bi


class BFGS:
    """With the weak Wolfe search of Lewis and Overton (2013)."""

    def __init__(self, fun):
        self.fun, self.model = fun, bi.encode(fun)

    def value(self, x):
        self.point = self.model.evaluate(x)
        return self.point.value

    def gradient(self, x):
        """At the point whose value was last asked for."""
        return self.model.gradient(self.point)

    def direction(self, x, gradient, inverse):
        """The step, and the gradient that it comes from."""
        return -inverse @ gradient, gradient

    def search(self, x, value, step, slope):
        """Double and bisect. Return the new point, value and gradient, or None."""
        low, high, t = 0.0, np.inf, 1.0
        for _ in range(50):
            trial = self.value(x + t * step)
            if not trial < value + 1e-4 * t * slope:
                high = t
            elif (gradient := self.gradient(x + t * step)) @ step < 0.9 * slope:
                low = t
            else:
                return x + t * step, trial, gradient
            t = 2 * low if high == np.inf else (low + high) / 2
        return None

    def minimise(self, x):
        value, gradient, inverse = self.value(x), self.gradient(x), np.eye(x.size)
        inverse /= np.linalg.norm(gradient) or 1.0
        for _ in range(5000):
            step, gradient = self.direction(x, gradient, inverse)
            slope = gradient @ step
            found = self.search(x, value, step, slope) if slope < 0 else None
            if found is None:
                break
            move, change = found[0] - x, found[2] - gradient
            x, value, gradient = found
            if (curvature := move @ change) > 0:
                turn = np.eye(x.size) - np.outer(move, change) / curvature
                inverse = turn @ inverse @ turn.T + np.outer(move, move) / curvature
        return x


class Augmented(bi.BranchMixin, BFGS):
    """The same loop, search and update, with steps along the kinks."""

    def minimise(self, x):
        self.use_branches(self.fun, x)
        return super().minimise(x)

    def value(self, x):
        return self.branch_objective(x)

    def gradient(self, x):
        return self.branch_slope(x)

    def direction(self, x, gradient, inverse):
        return self.branch_direction(x, inverse)


if __name__ == "__main__":
    methods = {
        "plain": lambda fun, x0: BFGS(fun).minimise(x0),
        "augmented": lambda fun, x0: Augmented(fun).minimise(x0),
    }
    print(bi.compare(["chained_cb3_1", "shor"], methods, sizes=10, out=None))
