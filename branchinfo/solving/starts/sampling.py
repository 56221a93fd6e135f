"""The starts of a search, from a scrambled Sobol' sequence.

Some *explore* the bounds, or the surroundings of x0 where there are none. The others *refine*: they
hop from one of the best minima so far, as basin hopping does (Wales and Doye, 1997).
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.ledger import Ledger
from branchinfo.frontends.program import Program
from branchinfo.solving.starts.minima import Minimum

#: The least and the greatest radius of a move, in the variables' sizes. Its logarithm is uniform.
EXPLORING, REFINING = (0.3, 3.0), (0.1, 3.0)
#: One start in this many explores.
EXPLORE_EVERY = 3
#: Bounds that are this many sizes apart only say that there are none.
LOOSE = 1e4
#: A start is the lowest of up to this many points, if the model has no constraints.
CANDIDATES = 256
#: Their count is that to a power, which is a uniform draw to this one. So most starts have many.
THOROUGH = 0.4
#: A hop is from the best minimum with this chance, and else from the next by the same rule.
GREED = 0.6


class Sampler:
    """The same seed and the same minima give the same starts."""

    def __init__(self, program: Program, ledger: Ledger) -> None:
        from scipy.stats import qmc  # It takes as long to import as all the rest.

        self._program, self._ledger = program.as_swept(), ledger
        self._rng = np.random.default_rng(ledger.settings.seed)
        self._sobol = qmc.Sobol(min(program.x0.size, qmc.Sobol.MAXDIM), rng=self._rng)
        self._x0 = program.x0.clip(program.lbx, program.ubx)
        self._count = 0

    def start(self, minima: Sequence[Minimum]) -> Array:
        """Return the next start, given the minima so far with the best first."""
        program, rng = self._program, self._rng
        self._count += 1
        refines = bool(minima) and self._count % EXPLORE_EVERY != 0
        centre = minima[min(rng.geometric(GREED), len(minima)) - 1].x if refines else self._x0
        sizes = _sizes(np.maximum(np.abs(self._x0), np.abs(minima[0].x if minima else 0.0)))
        widths = program.ubx - program.lbx
        is_boxed = widths <= LOOSE * np.maximum(sizes, 1.0)
        radius = np.exp(rng.uniform(*np.log(REFINING if refines else EXPLORING)))
        count = 1 if program.lbg.size else round(CANDIDATES ** rng.random() ** THOROUGH)
        draws = self._draw(count)
        if refines:
            # No move is short, or the lowest candidate would be the centre itself.
            moves = np.copysign(np.abs(draws - 0.5) + 0.5, draws - 0.5) * radius
            moves *= np.where(is_boxed, widths / 4, sizes)
            moves *= _runs(rng, count, centre.size)
            points = _reflected(centre + moves, program.lbx, program.ubx)
        else:
            radii = np.where(is_boxed, widths, radius * sizes)
            lower = np.maximum(centre - radii, program.lbx)
            points = lower + draws * (np.minimum(centre + radii, program.ubx) - lower)
        return points[0] if count == 1 else min(points, key=self._value)

    def _draw(self, count: int) -> Array:
        with warnings.catch_warnings(action="ignore"):  # of a count that is no power of 2
            draws = self._sobol.random(count)
        return draws[:, np.arange(self._x0.size) % draws.shape[1]]

    def _value(self, x: Array) -> float:
        value = self._ledger.measure(self._program.encoder.evaluate, x).value
        return value if math.isfinite(value) else math.inf


def _runs(rng: np.random.Generator, count: int, n: int) -> Mask:
    """Return by candidate the variables that hop: a run of neighbours, of log-uniform length.

    Variables that belong together, as a point's coordinates do, are mostly numbered together.
    """
    firsts = rng.integers(n, size=(count, 1))
    return (np.arange(n) - firsts) % n < round(n ** rng.random())


def _reflected(points: Array, lower: Array, upper: Array) -> Array:
    return (2 * points.clip(lower, upper) - points).clip(lower, upper)


def _sizes(magnitudes: Array) -> Array:
    """Return the variables' sizes. One that is all but zero is taken to be like the others."""
    typical = float(np.sqrt(np.mean(magnitudes**2))) or 1.0
    return np.where(magnitudes > typical / LOOSE, magnitudes, typical)
