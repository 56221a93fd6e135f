"""Where the user wrote an operator: the line of a Python function, or else the row that uses it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from branchinfo.base.arrays import Array, Indices, usual_units
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.calls.origins import Origin
from branchinfo.frontends.names import Place, located
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic

#: The relative distance of the two points, on either side of the kinks, at which values are taken.
PROBE = 1e-3
#: Two computations give the same values if they do to this share.
SAME = 1e-7
#: In place of a constraint's number.
OBJECTIVE = -1


def places_of(
    kinks: Sequence[int], program: Program, x: Array, shown: Callable[[Array], Array]
) -> list[Place]:
    """Return the places of some operators that tie at x."""
    graph, names = program.graph, program.names
    lines = dict(_lines(np.array(kinks), program, x, shown))
    if len(lines) == len(kinks):
        return [lines[j] for j in kinks]
    users, block = _users(graph), graph.operators.block

    def by_use(j: int) -> Place:
        if users[j] != OBJECTIVE:
            return names.row(int(users[j]))
        first, last = np.searchsorted(block, [block[j], block[j] + 1])
        return Place(names.objective, (int(j - first),) * int(last - first > 1))

    return [lines.get(j) or by_use(j) for j in kinks]


def _users(graph: GraphEncoder) -> Indices:
    """Return by operator the first constraint that uses it, directly or not, or `OBJECTIVE`."""
    operators = graph.operators
    in_objective, in_rows, _ = graph.compiled.lifted.uses
    columns, users = in_rows.tocsc(), np.full(operators.count, OBJECTIVE)
    for j in np.flatnonzero(~in_objective)[::-1]:  # An operator is used only by later ones.
        rows = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
        constraints = rows[rows >= operators.row_count] - operators.row_count
        if rows.size:
            users[j] = constraints.min() if constraints.size else users[operators.owner[rows[0]]]
    return users


def _lines(
    kinks: Indices, program: Program, x: Array, shown: Callable[[Array], Array]
) -> Iterator[tuple[int, Place]]:
    """Yield the operators whose values some line of a Python function computes, with that line."""
    move = PROBE * usual_units(x) * generic(1, x.size)[0]
    probes = [(x + side * move).clip(program.lbx, program.ubx) for side in (1, -1)]
    own = [shown(probe).ravel() for probe in probes]
    origins = [o for each in program.readings for at in each.form.origins for o in at(own)]
    operators = program.graph.operators
    points = list(map(program.graph.evaluate, probes))
    for is_comparison in (False, True):
        among = [each for each in origins if each.is_comparison == is_comparison]
        sought = kinks[(operators.kind[kinks] == Kind.SWITCH) == is_comparison]
        if among and sought.size:
            rows = operators.row(sought, 0)
            values = np.column_stack(
                [p.rows[rows] if is_comparison else p.y[sought] for p in points]
            )
            yield from ((sought[k], place) for k, place in _matches(values, among))


def _matches(values: Array, origins: list[Origin]) -> Iterator[tuple[int, Place]]:
    """Yield each row of values that an origin has, and the first such place that is still free."""
    known = np.vstack([each.values for each in origins])
    tree, values = KDTree(_finite(known)), _finite(values)
    ends = np.cumsum([len(each.values) for each in origins])
    distances, allowed = tree.query(values)[0], SAME * np.abs(values).sum(axis=1)
    taken: set[int] = set()
    for k in np.flatnonzero(distances <= allowed).tolist():
        near = sorted(tree.query_ball_point(values[k], 2 * distances[k] + SAME**2 * allowed[k]))
        taken.add(position := next((each for each in near if each not in taken), near[0]))
        origin = origins[which := np.searchsorted(ends, position, side="right")]
        entry = located(position - ends[which] + len(origin.values), [origin.shape])[1]
        yield k, Place(f"{origin.line[0].co_filename}:{origin.line[1]}", entry)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0.0, neginf=0.0).clip(-1e150, 1e150)  # squared by the tree
