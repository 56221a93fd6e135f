"""How far a move of the variables can change the rows and the outputs of nested operators.

A row changes directly, by its slopes in x, and through the outputs that it uses. An output changes
by as much as its own rows do. With |J| for the sizes of the rows' slopes in the outputs,

    reach = direct + |J| units,    units_j = the greatest reach of operator j's rows.

Each sweep of these two formulas carries a change through one more level of nesting.
"""

from collections.abc import Callable

from branchinfo.base.arrays import Array

#: A scale is carried through this many levels. It is a sum of absolute values, which would grow
#: exponentially through a deep graph. A true bound needs as many levels as the graph has.
LEVELS = 4


def units_and_reach(
    direct: Array,
    units_of: Callable[[Array], Array],
    through_outputs: Callable[[Array], Array] | None,
    levels: int = LEVELS,
) -> tuple[Array, Array]:
    """Return the outputs' units and the rows' reach.

    `units_of` takes the rows' reach to the outputs. `through_outputs` multiplies by |J|, and is
    None if no row uses an output.
    """
    units = units_of(direct)
    if through_outputs is None:
        return units, direct
    for _ in range(levels - 1):
        units = units_of(direct + through_outputs(units))
    return units, direct + through_outputs(units)
