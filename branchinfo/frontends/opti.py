"""`casadi.Opti`: its start, parameters and constraints, and `result.value(expression)`.

Opti states bounds as constraints. They are handed on as bounds, so that a method can stay
inside them, and their multipliers are put back among the constraints'.

`Opti.initial` is never called: it crashes the interpreter once constraints have been cleared.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Indices, as_vector
from branchinfo.base.errors import ModelError
from branchinfo.base.limits import clocked
from branchinfo.frontends.casadi_models import graph_of, negated, reason
from branchinfo.frontends.description import Description, MovingLimits
from branchinfo.frontends.opti_names import OptiNames
from branchinfo.frontends.opti_options import reformulation_of
from branchinfo.frontends.reuse import reused
from branchinfo.result import Result

_SELECTING = {
    *(ca.OP_PARAMETER, ca.OP_GETNONZEROS, ca.OP_RESHAPE, ca.OP_TRANSPOSE),
    *(ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_VERTSPLIT, ca.OP_HORZSPLIT),
}


@dataclass(frozen=True)
class _Form:
    """The graph in which the constraints `bounding` are bounds on the entries `bounded` of x."""

    graph: ca.Function
    kept: Indices
    bounding: Indices
    bounded: Indices

    @cached_property
    def negated_graph(self) -> ca.Function:
        return negated(self.graph)

    def bounds(self, lbg: Array, ubg: Array) -> tuple[Array, Array]:
        n = self.graph.nnz_in(0)
        lbx, ubx = np.full(n, -np.inf), np.full(n, np.inf)
        np.maximum.at(lbx, self.bounded, lbg[self.bounding])
        np.minimum.at(ubx, self.bounded, ubg[self.bounding])
        return lbx, ubx

    def tightest(self, lbg: Array, ubg: Array, k: int, is_upper: bool) -> int | None:
        """Return the constraint that gives a variable its bound, if one does."""
        rows = self.bounding[self.bounded == k]
        limits = ubg[rows] if is_upper else -lbg[rows]
        return int(rows[limits.argmin()]) if np.isfinite(limits).any() else None

    def split_multipliers(self, lam_x: Array, lam_g: Array) -> tuple[Array, Array]:
        """Undo `restore_multipliers`."""
        count = self.kept.size + self.bounding.size
        if lam_g.size < count or lam_x.size != self.graph.nnz_in(0):
            return lam_x[:0], lam_g[:0]
        lam_x = lam_x + np.bincount(self.bounded, lam_g[self.bounding], lam_x.size)
        return lam_x, np.concatenate([lam_g[self.kept], lam_g[count:]])

    def restore_multipliers(self, result: Result, lbg: Array, ubg: Array) -> None:
        """Give each bound's multiplier to the first constraint that states that bound."""
        lam_g, lam_x = np.zeros(lbg.size), result.lam_x.copy()
        lam_g[self.kept] = result.lam_g[: self.kept.size]
        for sign, limits, bounds in zip((-1, 1), (lbg, ubg), self.bounds(lbg, ubg), strict=True):
            limits = limits[self.bounding]
            binds = (sign * lam_x[self.bounded] > 0) & (limits == bounds[self.bounded])
            binds &= np.isclose(result.x[self.bounded], limits, atol=1e-6)
            entries, first = np.unique(self.bounded[binds], return_index=True)
            lam_g[self.bounding[binds][first]] = lam_x[entries]
            lam_x[entries] = 0.0
        result.update(lam_g=np.append(lam_g, result.lam_g[self.kept.size :]), lam_x=lam_x)


class _Structure:
    """All of an Opti problem that its parameters' values and its start leave unchanged."""

    def __init__(self, opti: ca.OptiAdvanced) -> None:
        self._opti = opti
        try:
            opti.bake()
        except RuntimeError as error:
            raise ModelError(f"The Opti problem cannot be used: {reason(error)}") from error
        self.x, self.p, self.lam_g = opti.x, opti.p, opti.lam_g
        if self.x.is_empty():
            raise ModelError("The model has no variables.")
        self.variables = opti.active_symvar(ca.OPTI_VAR)
        self.limits = ca.Function("limits", [self.p], [ca.vec(opti.lbg), ca.vec(opti.ubg)])
        #: Each statement of a constraint, and its rows. Opti keeps only those of the last one.
        self._constraints = [opti.get_meta_con(each) for each in clocked(opti.constraints())]
        ends = accumulate((each.stop - each.start for each in self._constraints), initial=0)
        self._rows = [range(*pair) for pair in pairwise(ends)]
        self._first_rows = [rows.start for rows in self._rows]

    def duals(self, lam_g: Array) -> Array:
        """Return the value of `opti.lam_g`, where a repeated constraint has its rows' sum."""
        return np.bincount(self._dual_of_row, lam_g, self.lam_g.nnz()).astype(float)

    def names(self, form: _Form, lbg: Array, ubg: Array) -> OptiNames:
        """Return the lines of a form's parts."""
        bounds = partial(form.tightest, lbg, ubg)
        return OptiNames(self._opti, self._constraints, self._first_rows, form.kept, bounds)

    def moving_limits(self, form: _Form) -> MovingLimits:
        """Return the limits of all the constraints, as those of a form."""
        p = ca.MX.sym("p", self.p.nnz())
        limits = ca.vertcat(*self.limits(ca.sparsity_cast(p, self.p.sparsity())))
        limited = np.zeros(form.kept.size + form.bounding.size, dtype=np.intp)
        limited[form.kept] = self.x.nnz() + np.arange(form.kept.size)
        limited[form.bounding] = form.bounded
        is_upper = np.repeat([False, True], limited.size)
        return MovingLimits(ca.Function("limits", [p], [limits]), np.tile(limited, 2), is_upper)

    @cached_property
    def _dual_of_row(self) -> Indices:
        if self.lam_g.nnz() == sum(map(len, self._rows)):
            return np.arange(self.lam_g.nnz())
        duals = ca.veccat(*(each.dual_canon for each in self._constraints))
        return _entries(duals, self.lam_g)

    @cached_property
    def with_bounds(self) -> _Form:
        rows: list[int] = []
        for constraint, own_rows in zip(clocked(self._constraints), self._rows, strict=True):
            if constraint.type == ca.OPTI_PSD:
                raise ModelError("Semidefinite constraints are not supported.")
            is_equality = constraint.type in (ca.OPTI_EQUALITY, ca.OPTI_GENERIC_EQUALITY)
            if not is_equality and self._selects_variables(constraint.canon):
                rows += own_rows
        return self._form(rows)

    @cached_property
    def as_written(self) -> _Form:
        return self._form([])

    def _form(self, bounding: list[int]) -> _Form:
        f, g = self._opti.f, self._opti.g
        kept = np.setdiff1d(np.arange(g.numel()), bounding)
        bounded = np.zeros(0, dtype=np.intp)
        if bounding:
            bounded = _entries(g[bounding], self.x, self.p)
            g = _rows(g, kept)
        graph = graph_of({"x": self.x, "p": self.p, "f": 0 if f.is_empty() else f, "g": g})
        return _Form(graph, kept, np.array(bounding, dtype=np.intp), bounded)

    def _selects_variables(self, expression: ca.MX) -> bool:
        stack = [expression]
        while stack:
            node = stack.pop()
            if node.is_symbolic() and self._opti.get_meta(node).type != ca.OPTI_VAR:
                return False
            if not node.is_output() and node.op() not in _SELECTING:
                return False
            stack += map(node.dep, range(node.n_dep()))
        return expression.is_dense()


def describe_opti(opti: ca.Opti) -> Description:
    """The problem as it stands now. Later changes to it do not reach the result."""
    copy = opti.advanced
    rows = copy.constraints()
    # A constraint that is cleared and stated again is the same expression, but has a new dual.
    duals = [copy.get_meta_con(row).dual_canon for row in rows[-1:]]
    key = [hash(expression) for expression in (copy.objective(), *rows, *duals)]
    structure = reused(opti, "structure", key, lambda: _Structure(opti.advanced))
    for variable in structure.variables:
        # The domain of a variable made from a pattern or a symbol is any number until it is set.
        if copy.get_meta(variable).domain == ca.OPTI_DOMAIN_INTEGER:
            raise ModelError(f"Integer variables are not supported: {copy.describe(variable)}")
    try:
        p = as_vector(copy.value(structure.p.nz[:]), "p", finite=False)
    except RuntimeError as error:
        raise ModelError(f"{reason(error)}. Give it one with opti.set_value.") from error
    reformulation = reformulation_of(opti)
    limits = structure.limits(ca.DM(structure.p.sparsity(), p))
    lbg, ubg = reformulation.limits(*(limit.full().ravel() for limit in limits))
    maximise = reformulation.maximise != (_objective_scale(copy) < 0)
    form = structure.with_bounds
    if np.greater(*form.bounds(lbg, ubg)).any():
        form = structure.as_written

    def deliver(result: Result) -> None:
        lam_g = np.zeros(lbg.size)
        if "lam_g" in result and lbg.size:
            form.restore_multipliers(result, lbg, ubg)
            # CasADi's multipliers are those of f + lam' g, whatever the sense.
            lam_g = np.nan_to_num(result.lam_g[: lbg.size]) * (-1 if maximise else 1)
        result.value = _Solution(copy, structure, result.x, structure.duals(lam_g)).value

    graph = form.negated_graph if maximise else form.graph
    (lbx, ubx), x0 = form.bounds(lbg, ubg), _start(copy, structure.x)[1]
    return Description(
        graph,
        x0,
        p,
        lbx,
        ubx,
        lbg[form.kept],
        ubg[form.kept],
        maximise,
        deliver=deliver,
        renumber=form.split_multipliers,
        names=structure.names(form, lbg, ubg),
        moving_limits=partial(structure.moving_limits, form),
    )


def _objective_scale(opti: ca.OptiAdvanced) -> float:
    """Return the number by which CasADi divides the objective before it minimises it."""
    was_dirty = opti.problem_dirty()
    opti.mark_problem_dirty(False)  # Or it would assemble the whole problem for this one number.
    scale = opti.f_linear_scale
    opti.mark_problem_dirty(was_dirty)
    if not 0 < abs(scale) < np.inf:
        raise ModelError(f"The objective's scale must be finite and not zero, but it is {scale}.")
    return scale


def _start(opti: ca.OptiAdvanced, variables: ca.MX) -> tuple[ca.MX, Array]:
    """Return a column of variables in the order of their declaration, and its initial entries."""
    if not variables.is_dense():
        raise ModelError("Opti cannot solve for a sparse variable. Put a dense one in the pattern.")
    reader = opti.advanced
    reader.subject_to()
    reader.minimize(ca.sum1(variables))
    reader.callback_class()
    reader.solver("ipopt")  # It is never built.
    reader.bake()
    reader.solve_prepare()
    scaled, scale, offset = (
        np.array(part.nonzeros())
        for part in (reader.arg()["x0"], reader.x_linear_scale, reader.x_linear_scale_offset)
    )
    if not (scale.all() and np.isfinite([scale, offset]).all()):
        raise ModelError("opti.set_linear_scale needs finite numbers, and a scale that is not 0.")
    return reader.x, scaled * scale + offset


@dataclass(frozen=True)
class _Solution:
    """The values of an Opti's symbols after one solve."""

    opti: ca.OptiAdvanced
    structure: _Structure
    x: Array
    lam_g: Array

    def value(self, expression: Any) -> Any:
        """An expression's value. A variable that the problem does not use has its initial one."""
        if not isinstance(expression, ca.MX):
            return self.opti.value(expression)
        known = [(self.structure.x, self.x), (self.structure.lam_g, self.lam_g)]
        inputs, options = [symbols for symbols, _ in known], {"allow_free": True}
        function = ca.Function("value", inputs, [expression], options)
        if others := function.free_mx():
            known += map(self._other, others)
            function = ca.Function("value", [symbols for symbols, _ in known], [expression])
        values = (ca.DM(symbols.sparsity(), entries) for symbols, entries in known)
        return self.opti.value(function(*values))

    def _other(self, symbol: ca.MX) -> tuple[ca.MX, Array]:
        """Return a symbol that the solve gave no value to, and its entries."""
        kind = self.opti.get_meta(symbol).type
        if kind == ca.OPTI_DUAL_G:
            raise ModelError(
                "This is the dual of a constraint that the solved problem does not have."
            )
        if kind == ca.OPTI_VAR:
            return _start(self.opti, ca.vec(symbol))
        return symbol, np.ravel(self.opti.value(symbol.nz[:]))


def _entries(selection: ca.MX, symbols: ca.MX, *others: ca.MX) -> Indices:
    """Return, for each entry of a selection from the symbols, which of their entries it is."""
    select = ca.Function("entries", [symbols, *others], [selection])
    positions = ca.DM(symbols.sparsity(), np.arange(symbols.nnz()))
    return select(positions, *[0] * len(others)).full().ravel().astype(np.intp)


def _rows(column: ca.MX, rows: Indices) -> ca.MX:
    """`column[rows]`, without the parts of a concatenation that it does not need."""
    if column.op() != ca.OP_VERTCAT:
        return ca.vec(column[rows.tolist()])
    parts = [column.dep(i) for i in range(column.n_dep())]
    wanted = np.isin(np.arange(column.numel()), rows)
    masks = np.split(wanted, np.cumsum([part.numel() for part in parts])[:-1])
    return ca.vertcat(
        *(
            part if mask.all() else part[np.flatnonzero(mask).tolist()]
            for part, mask in zip(parts, masks, strict=True)
            if mask.any()
        )
    )
