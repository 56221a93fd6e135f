"""Eliminate from a Newton system the outputs t that only the objective uses, and that linearly.

The equation of t says that the changes in its rows' duals add up to its residual r. With it, both
t and one dual go. Done in closed form, this avoids the cancellation of a general factorisation,
in which the weights differ by twenty orders of magnitude.

Each class first `reduce`s a right-hand side, and after the solve `recover`s what it took out.
"""

from branchinfo.base.arrays import Array
from branchinfo.subproblems.cones import ConeScaling
from branchinfo.subproblems.newton_pattern import NewtonPattern


class Pairs:
    """The rows a1 - t and a2 - t, with the weights d1 and d2, leave the one row a1 - a2.

    Its weight is d1 d2 / (d1 + d2).

    With the primal step in the two arms m_k = a_k'dx, and the r and b of `newton`,

        dy1 = d1 d2 / (d1 + d2) (m1 - m2 + b1 - b2) + d1 / (d1 + d2) r,    dy2 = r - dy1,
        dt  = (d1 (m1 + b1) + d2 (m2 + b2) - r) / (d1 + d2).

    For a minimum, whose rows are t - a, r and dt change sign.
    """

    def __init__(self, pattern: NewtonPattern, weights: Array) -> None:
        self._pattern = pattern
        count = pattern.layout.pairs.size
        self._first, self._second = slice(count), slice(count, 2 * count)
        self._total = weights[self._first] + weights[self._second]
        self._share = weights[self._first] / self._total
        self.weights = self._direct = self._share * weights[self._second]
        if pattern.long_pairs.size:  # A long row's dual is an unknown of the system.
            self._direct = self.weights.copy()
            self._direct[pattern.long_pairs] = 0.0

    def reduce(self, r: Array, b: Array, dy: Array) -> None:
        """Set the duals' changes that a zero step in the other variables would bring."""
        self._residual = self._pattern.layout.sides * r[self._pattern.pairs]
        self._apart = b[self._first] - b[self._second]
        dy[self._first] = self._direct * self._apart + self._share * self._residual
        dy[self._second] = self._residual - dy[self._first]

    def recover(self, b: Array, dz: Array, rows: Array, dy: Array) -> None:
        """Complete the step, the changes in the rows and those in the duals."""
        first, second = self._first, self._second
        moved = rows[first] - rows[second]
        dy[first] += self._direct * moved
        dy[second] = self._residual - dy[first]
        rise = rows[second] + b[second] + self._share * (moved + self._apart)
        rise -= self._residual / self._total
        dz[self._pattern.pairs] = self._pattern.layout.sides * rise
        rows[first] -= rise
        rows[second] -= rise


class Heads:
    """The head t of a cone |r| <= t is eliminated as the output of a pair is.

    The tail r is left with the Schur complement of the head in D as its `scaling`.
    """

    def __init__(self, pattern: NewtonPattern, scaling: ConeScaling) -> None:
        self._pattern = pattern
        self._cones = pattern.layout.cones
        self.scaling, self._column, self._inverse = scaling.without_heads(pattern.is_headless)

    def reduce(self, r: Array, b: Array, dy: Array) -> None:
        """Set the duals' changes that a zero step in the other variables would bring."""
        pattern = self._pattern
        head, tail = self._cones.split(dy)
        self._residual = r[pattern.layout.heads] * pattern.is_headless
        tail += self._column * self._residual[self._cones.owner]
        head[pattern.is_headless] = r[pattern.heads]

    def recover(self, b: Array, dz: Array, rows: Array, dy: Array) -> None:
        """Complete the step and the changes in the rows."""
        cones = self._cones
        which = self._pattern.is_headless
        (head, tail), (b_head, b_tail) = cones.split(rows), cones.split(b)
        rise = b_head - self._inverse * self._residual + cones.sums(self._column * (tail + b_tail))
        dz[self._pattern.heads] = rise[which]
        head[which] = -rise[which]
