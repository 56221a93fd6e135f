"""A model with its operators lifted, and the CasADi functions that are built from it."""

from contextlib import nullcontext
from functools import cached_property
from typing import Any, cast

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.limits import clocked
from branchinfo.encoding.buffers import Buffered, transposed_pattern
from branchinfo.encoding.columns import Value, dense_column, stacked, take
from branchinfo.encoding.hessians import hessian_times
from branchinfo.encoding.inlining import FEW_NODES, NARROW, Inliner, expanded, is_plain, work_of
from branchinfo.encoding.lifting import Lifter
from branchinfo.encoding.operations import Dependence
from branchinfo.encoding.operators import Kind
from branchinfo.encoding.quadratic_graph import QuadraticGraph, read_quadratic
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.encoding.smooth_graph import Derivatives, SmoothGraph, reopened
from branchinfo.encoding.smooth_part import FEW_SCALARS
from branchinfo.encoding.sweeps import Sweeps


class Lifted:
    """Each function is built at its first use, and serves every branch and parameter value."""

    def __init__(
        self, graph: ca.Function | ScalarGraph, guarded: bool = False, fuzzy: bool = False
    ) -> None:
        n, n_p = graph.input_sizes if isinstance(graph, ScalarGraph) else map(graph.nnz_in, (0, 1))
        self.x, self.p = ca.MX.sym("x", n), ca.MX.sym("p", n_p)
        self.lifter = Lifter(guarded, fuzzy)
        has_nothing_to_lift = is_plain(graph)
        #: The graph itself, if it is small and has nothing to lift.
        self._unchanged: Any = graph if has_nothing_to_lift and not guarded else None
        if self._unchanged is None:
            inputs = [Value(self.x, Dependence.CONTINUOUS), Value(self.p, Dependence.FIXED)]
            with self.lifter.without_links() if has_nothing_to_lift else nullcontext():
                f, g = (value.expression for value in Inliner(self.lifter).inline(graph, inputs))
        else:
            f, g = cast(ca.Function, graph).call([self.x, self.p])
        if isinstance(graph, ScalarGraph):
            self._is_scalar = len(graph.operations) <= FEW_SCALARS
        else:
            self._is_scalar = graph.is_a("SXFunction") and graph.n_instructions() <= FEW_SCALARS
        self.f = f if f.numel() else ca.MX(0)
        self.g = g
        self.blocks = self.lifter.blocks
        self._y = stacked([block.symbol for block in self.blocks])
        self._rows = stacked([block.rows for block in self.blocks])

    @cached_property
    def evaluate(self) -> Buffered:
        """(x, p) -> f, the arms taken, y, the rows and g, in one array."""
        if self._unchanged is not None:
            return Buffered(self._unchanged)
        record = [self.f, self._choices, self._y, self._rows, self.g]
        return Buffered(self._function([self.x, self.p], self.closed(record)))

    @cached_property
    def branch_value(self) -> Buffered:
        """(x, p, arms) -> the value of a branch."""
        return Buffered(self._branch(self.f))

    @cached_property
    def branch_record(self) -> Buffered:
        """(x, p, arms) -> as `evaluate`, but within a branch."""
        return Buffered(
            self._branch(ca.vertcat(self.f, self._choices, self._y, self._rows, self.g))
        )

    @cached_property
    def branch_gradient(self) -> Buffered:
        """(x, p, arms) -> the gradient of a branch."""
        inputs, (value,) = reopened(self.branch_value.function)
        return Buffered(
            ca.Function("gradient", inputs, [ca.densify(ca.gradient(value, inputs[0]))])
        )

    @cached_property
    def sweeps(self) -> Sweeps:
        """Of a graph with no running maxima, whose outputs could not be lifted one by one."""
        arms, outputs = self._selected
        lifts = [ca.MX.sym("lift", block.shape.size) for block in self.blocks]
        outputs = [output + lift for output, lift in zip(outputs, lifts, strict=True)]
        f, rows = self.closed([self.f, self._rows], outputs)
        return Sweeps(self.x, self.p, arms, stacked(lifts), f, rows)

    @cached_property
    def sorted_columns(self) -> Buffered:
        """(x, p) -> the entries of each column that is sorted, as they come."""
        columns = self.closed([each.column for each in self.lifter.orders])
        return Buffered(ca.Function("columns", [self.x, self.p], columns))

    @cached_property
    def spread(self) -> sparse.csr_matrix | None:
        """The map from what CasADi differentiates to the rows and g. None if it is the identity."""
        if all(block.matrix is None for block in self.blocks):
            return None
        parts = [
            sparse.identity(block.rows.numel())
            if block.matrix is None
            else sparse.csr_matrix(block.matrix)
            for block in self.blocks
        ]
        return sparse.block_diag([*parts, sparse.identity(self.g.numel())], format="csr")

    def users(self, raw: Indices) -> tuple[Indices, Indices, Array]:
        """The entries of these columns of `spread`: (row, which column, value). It is not built."""
        parts, row, first = [], 0, 0
        for block in [*self.blocks, None]:
            count = self.g.numel() if block is None else block.rows.numel()
            matrix = None if block is None else block.matrix
            taken = count if matrix is None else matrix.shape[1]
            which = np.flatnonzero((raw >= first) & (raw < first + taken))
            if matrix is None or not which.size:
                parts.append((row + raw[which] - first, which, np.ones(which.size)))
            else:
                columns = sparse.coo_matrix(matrix[:, raw[which] - first])
                parts.append((row + columns.row, which[columns.col], columns.data))
            row, first = row + count, first + taken
        rows, which, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, which, values

    @cached_property
    def smooth(self) -> SmoothGraph:
        """f, and the rows and g before `spread`, with every output as a variable."""
        return SmoothGraph(self._with_all_variables)

    @cached_property
    def derivatives(self) -> Derivatives:
        """The derivatives of `smooth`, by products alone if it is quadratic."""
        return _as_quadratic(self._with_all_variables) or self.smooth

    def derivatives_in(self, is_variable: Mask) -> Derivatives:
        """The same in x and these outputs alone. A block that has none of them gives no rows.

        In a fuzzy graph the other outputs are smoothed, and p is followed by each operator's width.
        """
        if is_variable.all():
            return self.derivatives
        return SmoothGraph(self._with_variables(is_variable))

    @cached_property
    def _with_all_variables(self) -> ca.Function:
        if self._unchanged is not None:
            return self._unchanged
        return self._with_variables(np.ones(self._y.numel(), dtype=bool))

    def _with_variables(self, is_variable: Mask) -> ca.Function:
        variables = [self.x]
        rows = []
        symbols = []
        outputs = []
        widths = ca.MX.sym("width", is_variable.size if self.lifter.fuzzy else 0)
        start = 0
        for block in clocked(self.blocks):
            span = slice(start, start := start + block.shape.size)
            own = is_variable[span]
            if own.any():
                variables.append(block.symbol if own.all() else ca.MX.sym("y", int(own.sum())))
                rows.append(block.rows if block.operand is None else block.operand)
            if not own.all():
                places = np.where(own, own.size + own.cumsum() - 1, np.arange(own.size))
                is_smoothed = block.smoothed and self.lifter.fuzzy
                output = block.smoothed(widths[span]) if is_smoothed else block.output  # type: ignore[misc]
                both = ca.vertcat(output, variables[-1]) if own.any() else output
                symbols.append(block.symbol)
                outputs.append(take(both, places))
        results = [self.f, stacked([*rows, self.g])]
        if symbols:
            results = ca.substitute_inplace(symbols, outputs, results, False)[1]
        return self._function([stacked(variables), stacked([self.p, widths])], results)

    @cached_property
    def hessian_times(self) -> Buffered:
        """(z, p, weights, v) -> the Hessian of weights @ `smooth` times v, without forming it."""
        return hessian_times(*self.smooth.lagrangian_gradient)

    @cached_property
    def uses(self) -> tuple[Mask, sparse.csr_matrix, Mask]:
        """The outputs in the objective, those in each row and constraint, and which rows vary."""
        z, f, rows = self.smooth.z, self.smooth.objective, self.smooth.rows
        n, count = self.x.numel(), self._rows.numel()
        in_objective = np.array(ca.which_depends(f, z, 1, False), dtype=bool)[n:]
        in_rows = transposed_pattern(ca.jacobian_sparsity(rows, z).T)[:, n:]
        if self.spread is not None:
            in_rows = abs(self.spread) @ in_rows
        varies = ca.which_depends(self.closed([self._rows])[0], self.x, 1, True) if count else []
        return in_objective, in_rows, np.array(varies, dtype=bool)

    @cached_property
    def is_curved(self) -> bool:
        """Whether the objective or a row is nonlinear in x, or in an output that is no switch."""
        z, f, rows = self.smooth.z, self.smooth.objective, self.smooth.rows
        varies = [np.ones(self.x.numel())]
        varies += [np.full(b.shape.size, b.shape.kind != Kind.SWITCH) for b in self.blocks]
        try:
            curved = ca.which_depends(ca.vertcat(f, rows), z, 2, False)
        except RuntimeError:
            return True
        return bool(np.concatenate(varies) @ np.array(curved))

    def bends(self) -> Mask:
        """Return the outputs in which the objective is not linear, or has a slope that varies."""
        z, f = self.smooth.z, self.smooth.objective
        return np.array(ca.which_depends(f, z, 2, False), dtype=bool)[self.x.numel() :]

    @property
    def can_be_swept(self) -> bool:
        """Whether every kink is an operator or a sort, and none is a running maximum."""
        return not (self.lifter.hides_kinks or self.lifter.has_chains)

    def bends_at_kinks(self) -> bool:
        """Tell whether a row is nonlinear, or the objective is so in a maximum or a minimum."""
        graph, n = self.derivatives, self.x.numel()
        are_extreme = np.concatenate(
            [np.full(b.shape.size, b.shape.kind <= Kind.MIN) for b in self.blocks]
        )
        if isinstance(graph, QuadraticGraph):
            bent = np.append(graph.triangle.rows, graph.triangle.columns)
            return bool(are_extreme[bent[bent >= n] - n].any())
        if self.lifter.orders or not ca.is_linear(self.smooth.rows, self.smooth.z):
            return True
        return bool((self.bends() & are_extreme).any())

    def closed(self, expressions: list[ca.MX], outputs: list[ca.MX] | None = None) -> list[ca.MX]:
        """The expressions with each operator's symbol replaced by its output."""
        if not self.blocks:
            return expressions
        symbols = [block.symbol for block in self.blocks]
        outputs = outputs or [block.output for block in self.blocks]
        return ca.substitute_inplace(symbols, outputs, expressions, False)[1]

    @cached_property
    def _choices(self) -> ca.MX:
        return stacked([b.choice() if b.choice else ca.MX.zeros(b.shape.size) for b in self.blocks])

    def _branch(self, expression: ca.MX) -> ca.Function:
        arms, outputs = self._selected
        return self._function([self.x, self.p, arms], self.closed([expression], outputs))

    @cached_property
    def _selected(self) -> tuple[ca.MX, list[ca.MX]]:
        """A symbol for the arms, and each block's output on the branch that they select."""
        arms = [ca.MX.sym("arm", block.shape.size) for block in self.blocks]
        outputs = [
            block.selected(arm) if block.selected else block.output
            for block, arm in zip(self.blocks, arms, strict=True)
        ]
        # An index, a table or a norm can use an output that seems dead.
        if self.lifter.hides_kinks or any(block.shape.kind == Kind.NORM for block in self.blocks):
            pairs = zip(self.blocks, arms, outputs, strict=True)
            outputs = [ca.if_else(arm < 0, block.output, chosen) for block, arm, chosen in pairs]
        return stacked(arms), outputs

    def _function(self, inputs: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
        """An MX function, or an SX one if it is a long run of small operations."""
        function = ca.Function("model", inputs, list(map(dense_column, outputs)))
        count = function.n_instructions()
        if any(block.matrix is not None for block in self.blocks):
            return function
        if self._is_scalar:
            return expanded(function)
        if count > FEW_NODES:
            sample = range(0, count, count // 50)
            if np.mean([work_of(function.instruction_MX(k)) for k in sample]) < NARROW:
                return expanded(function)
        return function


def _as_quadratic(function: ca.Function) -> Derivatives | None:
    is_short = function.is_a("MXFunction") and function.n_instructions() <= FEW_NODES
    return read_quadratic(function) if is_short else None
