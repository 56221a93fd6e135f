"""The smooth program of a whole solve, as a table of rows with a fixed pattern.

Each operator has a `Treatment`. With an epigraph it gets a variable t, and its arms become the
inequalities a - t <= 0, or a cone for a 2-norm. A link is a variable too. An operator that follows
its active arm stays in the graph. The variables are z = (x, t), and each row of the program is

    sign * (a row of the model) + coefficient * (an entry of z) - (a limit).

They come in the order of `Layout`: the epigraphs' arms, twins first; the held operators' rows;
the limits on the constraints; the bounds; the cones; and last the equalities. A smoothed or paired
operator adds variables to z and rows of its own, which `tournaments` describes.

For example, min |x - 1| + x**2 becomes min t + x**2 with the rows (x - 1) - t <= 0 and (1 - x) - t
<= 0. Those are *twin arms*: the two arms of an operator whose t only the objective uses, and that
linearly, so that the Newton system can eliminate it. `Layout` calls them its `pairs`. A norm's cone
|r| <= t has the row -t, its *head*, and the rows -r, its *tail*. `monotonicity` defines a convex
position.
"""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import Assembly, compact, compressed, entries_in, transposed
from branchinfo.base.treatment import Treatment
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.operators import Kind
from branchinfo.encoding.smooth_graph import Derivatives
from branchinfo.linearisation.data_links import DataLinks
from branchinfo.linearisation.tournaments import Tournaments
from branchinfo.linearisation.treatments import Treatments
from branchinfo.subproblems.cones import Cones
from branchinfo.subproblems.newton_pattern import Layout, NewtonPattern

#: In place of a row, an entry of z or a limit.
NONE = -1


class Limited(NamedTuple):
    """Of the constraints and then the variables: which have a limit below, above, or one value."""

    below: Mask
    above: Mask
    fixed: Mask

    @classmethod
    def of(cls, lower: Array, upper: Array) -> Limited:
        """Return the kinds of these limits."""
        fixed = lower == upper
        return cls(np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed, fixed)


class _Rows(NamedTuple):
    """A group of the program's rows, by the terms of the module's formula.

    `source` is the model's row, and `entry` that of z. `limit` is an index into the lower limits of
    the constraints and the variables, followed by their upper limits. Each may be `NONE`.
    """

    source: Any = NONE
    sign: Any = 0.0
    entry: Any = NONE
    coefficient: Any = 0.0
    limit: Any = NONE


class EpigraphForm:
    """All that solves with the same treatments and the same kinds of limit have in common.

    The `graph` is a function of x and of the outputs that the `treatments` make variables. Only a
    `structured` form keeps its data matrices out of the Jacobian.
    """

    def __init__(
        self,
        compiled: CompiledGraph,
        graph: Derivatives,
        treatments: Treatments,
        limited: Limited,
        structured: bool,
    ) -> None:
        self.operators = operators = compiled.operators
        self.graph = graph
        self.n = compiled.n
        self.is_smoothed = treatments.has(Treatment.SMOOTH)
        self.takes_widths = treatments.smooths_in_graph
        self.sides = sides = treatments.sides * treatments.has(Treatment.EPIGRAPH)
        self.tournaments = Tournaments(operators, treatments, graph.shape[1])
        self.size = graph.shape[1] + self.tournaments.size
        self.is_variable = treatments.is_variable(operators)
        #: By operator: its place in z, if it is a variable.
        self.place = self.n - 1 + self.is_variable.cumsum()
        blocks = compiled.lifted.blocks
        # Beside a tournament's equations, each input of a data matrix would cost a sparse solve.
        as_data = structured and not self.tournaments.size
        self.links = DataLinks(blocks, self.is_variable, self.place, graph, as_data)
        self.has_hinges = bool(compiled.has_selects and sides[operators.kind == Kind.SELECT].any())
        #: The Hessian's pattern, which is empty if the graph has no second derivatives.
        self.triangle = self.tournaments.bordering(graph.triangle)
        self._arrange(treatments, limited, compiled.n_constraints)
        self._compose()

    def _arrange(self, treatments: Treatments, limited: Limited, constraints: int) -> None:
        """Make the table of rows."""
        operators, sides, place = self.operators, self.sides, self.place
        owner = operators.owner
        is_norm = operators.kind == Kind.NORM
        has_two = np.where(
            operators.kind <= Kind.MIN, operators.width == 2, operators.kind == Kind.SELECT
        )
        self.pairs = pairs = np.flatnonzero(has_two & (sides != 0) & self._is_free[place])
        is_other = (sides != 0) & ~is_norm
        is_other[pairs] = False
        others = np.flatnonzero(is_other[owner] & operators.is_arm)
        arms = np.concatenate([operators.row(pairs, 0), operators.row(pairs, 1), others])
        is_cone = is_norm & (sides != 0)
        norms, components = np.flatnonzero(is_cone), np.flatnonzero(is_cone[owner])
        links = self.links.as_equations

        def limits(among: Mask, sign: float) -> list[_Rows]:
            first = among.size * (sign > 0)
            at = np.flatnonzero(among)
            of_g, of_x = at[at < constraints], at[at >= constraints]
            return [
                _Rows(operators.row_count + of_g, sign, limit=first + of_g),
                _Rows(entry=of_x - constraints, coefficient=sign, limit=first + of_x),
            ]

        lower, upper = limits(limited.below, -1.0), limits(limited.above, 1.0)
        tournaments = self.tournaments

        def below_outputs(arms: Indices) -> _Rows:
            side = treatments.sides[owner[arms]]
            return _Rows(arms, side, place[owner[arms]], -side)

        kinds = [
            [below_outputs(arms), *self._held_rows(treatments.has(Treatment.HOLD))],
            [lower[0], upper[0]],
            [_Rows(entry=tournaments.pairs[0])],
            [_Rows(entry=tournaments.pairs.ravel(), coefficient=-1.0)],
            [lower[1], upper[1]],
            [_Rows(entry=place[norms], coefficient=-1.0), _Rows(components, -1.0)],
            [_Rows(operators.row(links, 0), 1.0, place[links], -1.0)],
            [below_outputs(tournaments.arms)],
            limits(limited.fixed, 1.0),
        ]
        groups = [group for kind in kinds for group in kind]
        ends = np.cumsum([max(_count(group.source), _count(group.entry)) for group in groups])
        integers = compact(np.zeros((3, ends[-1]), np.intp))
        numbers = compact(np.zeros((2, ends[-1])), np.int8)
        self.source, self.entry, self.limit = integers
        self.sign, self.coefficient = numbers
        table = self.source, self.sign, self.entry, self.coefficient, self.limit
        for group, start, end in zip(groups, [0, *ends], ends, strict=False):
            for column, values in zip(table, group, strict=True) if end > start else ():
                column[start:end] = values
        #: Where each kind of row lies.
        starts = [0, *(int(ends[count - 1]) for count in accumulate(map(len, kinds)))]
        spans = list(map(slice, starts, starts[1:]))
        self.arms, self.constraints, self.products, signs, bounds, conic = spans[:6]
        self.equal_links, self.equal_arms, _ = spans[6:]
        #: By row: the output that lies above it, for an arm or a cone's head.
        self.outputs = np.full_like(self.entry, NONE)
        for span in (self.arms, conic):
            self.outputs[span] = self.entry[span]
        #: By row: +1 for an upper limit or a fixed value, -1 for a lower limit, and else 0.
        self.direction = (self.sign + self.coefficient) * (self.limit != NONE)
        #: By row: the variable that it bounds or fixes.
        self.bounded = np.where(self.limit == NONE, NONE, self.entry)
        self.bounded[signs] = self.entry[signs]
        self.cones = Cones(bounds.stop, norms.size, is_cone.cumsum()[owner[components]] - 1)

    def _held_rows(self, is_held: Mask) -> list[_Rows]:
        """Return the held operators' arms less their outputs, and the comparisons' arguments."""
        if not is_held.any():
            return []
        operators, owner = self.operators, self.operators.owner
        arms = np.flatnonzero(is_held[owner] & operators.is_arm)
        arguments = np.flatnonzero((is_held & (operators.kind == Kind.SWITCH))[owner])
        return [_Rows(arms, 1.0, self.place[owner[arms]], -1.0), _Rows(arguments, 1.0)]

    @cached_property
    def _is_free(self) -> Mask:
        """By entry of z: whether only the objective uses it, and that linearly."""
        is_free = np.ones(self.size, dtype=bool)
        for entries in (self.graph.pattern.indices, self.triangle.rows, self.triangle.columns):
            is_free[entries] = False
        return is_free

    @property
    def is_idle(self) -> Mask:
        """By entry of z: whether it is a variable of the model that no row or curvature has."""
        return self._is_free & (np.arange(self.size) < self.n)

    def _compose(self) -> None:
        """Write the rows, and their Jacobian, in terms of what the graph evaluates."""
        graph = self.graph
        count = self.source.size
        sourced = np.flatnonzero(self.source != NONE)
        which, raw, factors = self.links.spread(self.source[sourced])
        rows = sourced[which]
        factors = factors * self.sign[rows]
        #: The rows are this times the graph's rows, plus the `own` entries of z.
        self.selection = compressed(rows, raw, factors, (count, graph.shape[0]))
        self.transposed_selection = transposed(self.selection)
        self.own = np.flatnonzero(self.entry != NONE)
        which, slopes = entries_in(graph.pattern, raw)
        self._slopes, self._factors = compact(slopes), factors[which]
        self.own_entries, self.own_slopes = self.entry[self.own], self.coefficient[self.own]
        more_rows, more_columns = self.tournaments.places(self.equal_arms, self.products)
        self._jacobian = Assembly(
            np.concatenate([rows[which], self.own, more_rows]),
            np.concatenate([graph.pattern.indices[self._slopes], self.own_entries, more_columns]),
            (count, self.size),
        )
        self.transposed_pattern = transposed(self._jacobian.pattern)

    def jacobian(self, of_graph: Array, *of_tournaments: Array) -> sparse.csr_matrix:
        """Return the rows' Jacobian, from the entries of the graph's and the tournaments'."""
        terms = np.concatenate(
            [self._factors * of_graph[self._slopes], self.own_slopes, *of_tournaments]
        )
        return self._jacobian.matrix(terms)

    @cached_property
    def under_outputs(self) -> tuple[Indices, Indices, Indices]:
        """The rows that define an output, its entry of z for each, and their count by entry.

        Those are the arms, the cones' rows and the links' equations. A count is at least 1.
        """
        cones = self.cones
        output = np.where(self.limit == NONE, self.entry, NONE)
        output[cones.degree : cones.size] = self.entry[cones.orthant : cones.degree][cones.owner]
        rows = np.flatnonzero(output != NONE)
        return rows, output[rows], np.maximum(np.bincount(output[rows], minlength=self.size), 1)

    @cached_property
    def newton(self) -> NewtonPattern:
        """The symbolic part of the Newton system."""
        pairs = self.place[self.pairs], self.sides[self.pairs]
        heads = self.entry[self.cones.orthant : self.cones.degree]
        eliminated = *pairs, np.where(self._is_free[heads], heads, NONE)
        patterns = self._jacobian.pattern, self.triangle, self.cones
        return NewtonPattern(Layout(*patterns, *eliminated, *self.links.places))


def _count(values: Any) -> int:
    return 0 if isinstance(values, int) else values.size
