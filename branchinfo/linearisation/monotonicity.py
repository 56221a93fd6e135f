"""Which operators are in a convex position, from the model's monotonicity in their outputs.

The model is *increasing* in an output if raising it can raise the objective or move a constraint
towards a limit, and *decreasing* if lowering it can. It may be both. A maximum or a norm is in a
*convex position* if the model is only increasing in it, and a minimum if it is only decreasing.
Nothing then gains from the output's leaving its arms, so an epigraph can stand for the operator.
This is the composition rule of disciplined convex programming, applied to the signs of slopes.

In |x| - |w|, |x| is in a convex position and |w| is not. In ||x| - 1| the outer operator is, but
through its two arms the model is both increasing and decreasing in |x|.

Callers differ only in the slopes that they have, and in the rows that they take into account.
"""

from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.encoding.codes import reachable

#: Two masks by row: one for a rise, and one for a fall. None stands for no rows.
RiseAndFall = tuple[Mask, Mask] | None


class Monotonicity(NamedTuple):
    """By output: whether the model is increasing in it, and whether it is decreasing."""

    increasing: Mask
    decreasing: Mask

    @property
    def used(self) -> Mask:
        """Whether the model depends on each output at all."""
        return self.increasing | self.decreasing

    def sides(self, orientation: Array) -> tuple[Mask, Mask]:
        """Return which operators the model uses on their convex side, and which on the concave.

        `orientation` is positive for a maximum or a norm.
        """
        is_maximum = orientation > 0
        return (
            np.where(is_maximum, self.increasing, self.decreasing),
            np.where(is_maximum, self.decreasing, self.increasing),
        )

    def in_convex_position(self, orientation: Array) -> Mask:
        """Return which operators have an `orientation`, and are used on their convex side alone."""
        convex, concave = self.sides(orientation)
        return convex & ~concave & (orientation != 0)


def monotonicity(
    gradients: Array,
    entries: tuple[Indices, Indices, Array],
    owner: Indices,
    *,
    alike: RiseAndFall = None,
    opposite: RiseAndFall = None,
    limited: RiseAndFall = None,
    varies: Mask | bool = True,
) -> Monotonicity:
    """Return the model's monotonicity in each output, searching from the objective and the limits.

    Parameters
    ----------
    gradients
        The objective's slopes in the outputs, with one row for each point that was sampled.
    entries
        The rows' slopes in the outputs, as (row, output, slope), from any number of points.
    owner
        The operator of each of the first rows. Later rows have none.
    alike, opposite
        Among those first rows, the ones that can make their operator's output rise, and the ones
        that can make it fall: by moving in the same direction, or in the opposite one.
    limited
        Among all rows, those with an upper limit, and those with a lower one.
    varies
        The outputs that count. That of a switch does not, as it is piecewise constant.
    """
    m = gradients.shape[1]
    # Node j stands for a rise of output j, and node m + j for its fall.
    found = np.concatenate([(gradients > 0).any(axis=0), (gradients < 0).any(axis=0)])
    if entries[0].size:
        row, output, slope = (part[entries[2] != 0] for part in entries)
        # By entry: the node that makes its row rise, and the one that makes it fall.
        causes = output + m * (slope < 0), output + m * (slope > 0)
        for has_limit, cause in zip(limited or (), causes, strict=False):
            found[cause[has_limit[row]]] = True
        owned = np.flatnonzero(row < owner.size)
        sources, targets = [row[:0]], [row[:0]]
        for masks, in_order in ((alike, causes), (opposite, causes[::-1])):
            for passes, first, cause in zip(masks or (), (0, m), in_order, strict=False):
                at = owned[passes[row[owned]]]
                sources.append(first + owner[row[at]])
                targets.append(cause[at])
        found = reachable(found, np.concatenate(sources), np.concatenate(targets))
    found = found.reshape(2, m) & varies
    return Monotonicity(found[0], found[1])
