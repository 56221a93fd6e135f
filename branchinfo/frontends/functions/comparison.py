"""Compare a graph with the function that it was traced from, at a point and around it.

The two round differently, so a difference counts only if it passes two tests.

1. It is not negligible beside the function's value, or beside how much the function varies over
   the points, whichever is less. So a large constant term hides nothing.
2. Rounding cannot explain it. The graph is evaluated several times with every intermediate result
   perturbed in its last digits (stochastic arithmetic, as in Vignes's CESTAC method). The spread
   of these values is large where terms cancel or where the point lies on a jump.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.limits import clocked
from branchinfo.encoding.buffers import Buffered

#: How far the points are from the centre, relative to max(1, |x|). The nearest pair sees the
#: slope, and the farthest sees other pieces of the function. Each costs two calls.
DISTANCES = (1e-4, 1e-2, 0.3)
#: The share of a value or variation that is negligible: the solvers' default tolerance.
NEGLIGIBLE = 1e-6
#: The perturbation of each result, in machine epsilons: well above one operation's rounding error.
PERTURBATION = 32
#: Each seed perturbs the graph once in one direction and once in the opposite one.
SEEDS = (1, 2, 3, 4)
#: The largest of so few samples may fall short of the true spread by about this factor.
MARGIN = 4
#: No smaller difference counts, as a traced maximum adds 1e-100 times an arm to pass on its NaN.
FLOOR = 1e-90

#: Operations that only move entries, or whose results are whole numbers, do not round.
_EXACT = {
    getattr(ca, f"OP_{name}")
    for name in """CONST LT LE EQ NE NOT AND OR SIGN FLOOR CEIL IF_ELSE_ZERO NEG FABS FMAX FMIN
    GETNONZEROS RESHAPE TRANSPOSE VERTCAT HORZCAT HORZREPMAT""".split()  # noqa: SIM905
}
#: Operations that can jump. What a call does is not known.
_JUMPING = {getattr(ca, f"OP_{name}") for name in ("LT", "LE", "EQ", "NE", "SIGN", "CALL")}
#: Where the graph has log1p, or calls logsumexp, the function may take the log of a rounded 1 + u.
#: Its error is then absolute, however small the result.
_LOGARITHMIC = (ca.OP_LOG1P, ca.OP_CALL)


class Difference(NamedTuple):
    """Values of the function and of its graph that do not agree."""

    at_centre: bool
    expected: float
    found: float


class Comparison:
    """For one graph. `epsilon` is the machine epsilon of the floats that the function works in."""

    def __init__(self, graph: ca.Function, epsilon: float) -> None:
        self._graph, self._evaluate, self._epsilon = graph, Buffered(graph), epsilon

    def difference(
        self, function: Callable[[Array], Array | None], points: list[Array]
    ) -> Difference | None:
        """The first difference at `points_around`. `function` gives None where it has no value.

        The centre is evaluated last, so that the function's buffers are left as for that point.
        """
        undefined = np.full(self._graph.numel_out(0), np.nan)
        values = [function(point) for point in points[::-1]][::-1]
        expected = np.array([undefined if value is None else value for value in values])
        found = np.array([self._evaluate(point) for point in points])
        with np.errstate(all="ignore"):
            errors = abs(found - expected)
            variations = abs(expected - expected[0])
            variations[~np.isfinite(variations)] = 0
            scales = np.maximum(np.fmin(abs(expected), variations.max(0)), variations[1:3].max(0))
            suspect = ~(errors <= NEGLIGIBLE * scales + self._epsilon * abs(expected) + FLOOR)
            # CasADi simplifies (u + v) - v - u to 0, which leaves nothing to perturb.
            rounding = MARGIN * PERTURBATION * self._epsilon * max(1, abs(points[0]).max())
            suspect &= ~((found == found[0]).all(0) & (errors <= rounding))
            suspect |= np.isinf(expected)
            # Around the centre the function need not be finite, but at it the two must agree.
            suspect[1:] &= np.isfinite(expected[1:])
            suspect[0] &= np.isfinite(expected[0]) | np.isfinite(found[0])
            for k in np.flatnonzero(suspect.any(axis=1)):
                wrong = suspect[k] & ~self._is_within(self._perturbed, points[k], expected[k])
                for i in np.flatnonzero(wrong):
                    return Difference(bool(k == 0), expected[k, i], found[k, i])
        return None

    def is_across_a_jump(self, point: Array, expected: Array) -> bool:
        """Whether rounding cannot give the function's values, unless it turns a comparison."""
        return not self._is_within(self._perturbation(held=_JUMPING), point, expected).all()

    def _is_within(self, perturbed: Buffered, point: Array, expected: Array) -> Mask:
        """By entry: whether the spread of a perturbed graph's values covers the function's."""
        seeds = [np.array([sign * seed]) for seed in SEEDS for sign in (1, -1)]
        samples = np.array([self._evaluate(point), *(perturbed(point, seed) for seed in seeds)])
        samples[~np.isfinite(samples)] = np.nan  # as it may be on the edge of a domain
        least, greatest = np.fmin.reduce(samples), np.fmax.reduce(samples)
        slack = MARGIN * (greatest - least)
        return (least - slack <= expected) & (expected <= greatest + slack)

    @cached_property
    def _perturbed(self) -> Buffered:
        return self._perturbation(held=set())

    def _perturbation(self, held: set[int]) -> Buffered:
        """The graph as a function of x and a seed, which chooses the perturbations.

        The operations that are `held` get their operands unperturbed.
        """
        graph = self._graph
        rng = np.random.default_rng(0)
        x, seed = graph.mx_in(0), ca.MX.sym("seed")
        slots: dict[int, ca.MX] = {}
        outputs = []
        for k in clocked(range(graph.n_instructions())):
            operation, node = graph.instruction_id(k), graph.instruction_MX(k)
            operands = [
                slots[slot] if slot >= 0 and operation not in held else node.dep(i)
                for i, slot in enumerate(graph.instruction_input(k))
                if operation != ca.OP_INPUT
            ]
            if operation == ca.OP_OUTPUT:
                outputs.append(ca.vec(operands[0]))
                continue
            results = (
                [x] if operation == ca.OP_INPUT else node.eval_mx(operands) if operands else [node]
            )
            if operation in {ca.OP_EQ, ca.OP_NE} - held:
                # Rounding may make close values equal, which a perturbation never does.
                a, b = operands
                reach = (
                    (seed > 0) * MARGIN * PERTURBATION * self._epsilon * (ca.fabs(a) + ca.fabs(b))
                )
                results = [ca.MX.binary(operation, ca.fabs(a - b) <= reach, 1)]
            for slot, result in zip(graph.instruction_output(k), results, strict=True):
                if operation not in _EXACT and result.nnz():
                    # A sum of m terms, taken in order, may be off by m epsilons.
                    terms = max((part.nnz() for part in operands), default=0) // result.nnz()
                    size = PERTURBATION * self._epsilon + terms * np.finfo(float).eps
                    phases = ca.DM(
                        result.sparsity(), ca.DM(rng.uniform(0, 2 * np.pi, result.nnz()))
                    )
                    scale = ca.fabs(result) + (operation in _LOGARITHMIC)
                    result = result + size * scale * ca.sin(seed * phases)
                slots[slot] = result
        return Buffered(ca.Function("perturbed", [x, seed], [ca.densify(ca.vertcat(*outputs))]))


def points_around(centre: Array, lower: Array, upper: Array) -> list[Array]:
    """The centre, then a pair of points on opposite sides at each distance, all within bounds."""
    centre, steps = np.clip(centre, lower, upper), _steps(centre.size)
    room = np.where(steps > 0, upper - centre, centre - lower)
    moves = steps * np.minimum(np.maximum(1, abs(centre)), room)
    return [centre, *np.clip(centre + moves, lower, upper)]


@lru_cache(maxsize=1)
def _steps(size: int) -> Array:
    rng, steps = np.random.default_rng(0), list[Array]()
    for distance in DISTANCES:
        # Entries of unequal size, so that an exchange of two variables shows.
        direction = rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size)
        steps += distance * direction, -distance * direction
    return np.array(steps)
