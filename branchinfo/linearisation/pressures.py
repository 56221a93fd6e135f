"""Which operators are in a convex position, where an epigraph can stand for them.

The objective presses an output down where it rises with it, and so does an upper limit on a
constraint. The pressure passes through an operator to the outputs in its rows. A maximum or a norm
that is only pressed down rests on its arms without being held there, as does a minimum that is
only pressed up. Any other operator has to follow its arms, and presses both ways.

In |x| - |w|, |x| is in a convex position and |w| is not. In ||x| - 1| the outer operator is, but
its two arms press |x| both ways. The pressures are found by a search in a directed graph, which has
a node for each output and direction.
"""

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.encoding.codes import reachable
from branchinfo.encoding.operators import Kind, Operators


def pressures(
    operators: Operators,
    orientation: Array,
    gradients: Array,
    entries: tuple[Indices, Indices, Array],
    limited: tuple[Mask, Mask],
) -> tuple[Mask, Mask]:
    """By operator: whether it is pressed onto its arms, and whether off them or both ways.

    `orientation` is +1 for a maximum or a norm, -1 for a minimum and otherwise 0. The objective's
    `gradients` and the rows' `entries` (row, output, slope) are in the outputs, and may be from
    several points. The constraints are `limited` below and above.
    """
    m, first = operators.count, operators.row_count
    row, output, slope = (part[entries[2] != 0] for part in entries)
    # Node j is output j pressed down, and node m + j the same pressed up.
    start = np.concatenate([(gradients > 0).any(axis=0), (gradients < 0).any(axis=0)])
    down, up, is_own = output + m * (slope < 0), output + m * (slope > 0), row < first
    for nodes, has_limit in zip((up, down), limited, strict=True):
        start[nodes[~is_own][has_limit[row[~is_own] - first]]] = True
    row, down, up = row[is_own], down[is_own], up[is_own]
    owner = operators.owner[row]
    kind = operators.kind[owner]
    passes = operators.is_arm[row] | (kind >= Kind.NORM)
    in_norm = kind == Kind.NORM
    edges = [(owner[passes], down[passes]), (m + owner[passes], up[passes])]
    edges += [(owner[in_norm], up[in_norm])]
    own, has_side = np.arange(m), (orientation != 0) | (operators.kind != Kind.LINK)
    for side in (1, -1):  # Whatever presses it off its arms presses it both ways.
        held = own[has_side & (orientation != -side)]
        edges += [(held + m * (side > 0), held + m * (side < 0))]
    pressed_down, pressed_up = reachable(
        start, *map(np.concatenate, zip(*edges, strict=True))
    ).reshape(2, m)
    return (
        np.where(orientation < 0, pressed_up, pressed_down),
        np.where(orientation < 0, pressed_down, pressed_up),
    )
