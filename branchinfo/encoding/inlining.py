"""Walk a graph and every function that it calls, each in the way that suits it."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import casadi as ca

from branchinfo.base.limits import clocked
from branchinfo.encoding.columns import Value, nonzeros
from branchinfo.encoding.data_products import DataProduct
from branchinfo.encoding.lifting import Lifter
from branchinfo.encoding.mx_plan import read_nodes
from branchinfo.encoding.mx_walk import MXWalk
from branchinfo.encoding.operations import BROADCAST_BADLY, ENCODED, UNENCODED, Dependence
from branchinfo.encoding.orders import Order
from branchinfo.encoding.running import running_kind
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.encoding.scalar_plan import Plan
from branchinfo.encoding.scalar_walk import ScalarWalk
from branchinfo.encoding.shield import shielded
from branchinfo.encoding.sizes import MOST_SCALARS, require_few_scalars
from branchinfo.encoding.smooth_part import FEW_VARIABLES, with_smooth_part_whole
from branchinfo.encoding.tables import as_hinges

#: A graph whose nodes do less scalar work than this, on average, is better off as scalars.
NARROW = 24
#: With fewer nodes than this, a graph is cheap in any form.
FEW_NODES = 150


class Survey(NamedTuple):
    """What a function holds, with all that it calls."""

    #: It has a kink, or something else for which it must be walked.
    nonsmooth: bool = False
    opaque: bool = False
    nodes: int = 1
    work: int = 1

    @property
    def is_narrow(self) -> bool:
        """Whether it is many small operations that can be expanded."""
        is_small = self.work < NARROW * self.nodes and self.work <= MOST_SCALARS
        return not self.opaque and self.nodes > FEW_NODES and is_small


class Inliner:
    """Lifts the operators of one model into a `Lifter`, one operator per use."""

    def __init__(self, lifter: Lifter) -> None:
        self._lifter = lifter
        # Keyed by address, so the entries hold their functions, to keep the addresses taken.
        self._surveys: dict[int, tuple[ca.Function, Survey]] = {}
        self._tables: dict[int, tuple[ca.Function, ca.Function | None]] = {}
        self._walks: dict[tuple[int, ...], tuple[object, ScalarWalk | MXWalk]] = {}

    def inline(self, graph: ca.Function | ScalarGraph, inputs: Sequence[Value]) -> list[Value]:
        """The outputs of a scalar graph or an SX or MX function, all as columns of nonzeros."""
        levels = [int(value.dependence) for value in inputs]
        key = (id(graph) if isinstance(graph, ScalarGraph) else hash(graph), *levels)
        if key not in self._walks:
            self._walks[key] = graph, self._walk_for(graph, levels)
        return self._walks[key][1].run([value.expression for value in inputs])

    def _walk_for(self, graph: ca.Function | ScalarGraph, levels: list[int]) -> ScalarWalk | MXWalk:
        if not isinstance(graph, ScalarGraph):
            if graph.is_a("MXFunction"):
                survey = self.survey(graph)
                require_few_scalars(survey.nodes * survey.nonsmooth)  # Its maps are written out.
                graph = expanded(graph) if survey.is_narrow else graph
            if graph.is_a("MXFunction"):
                return MXWalk(read_nodes(graph, levels), graph.n_out(), self._lifter, self._call)
            require_few_scalars(graph.n_instructions())
            graph = with_smooth_part_whole(graph, levels)
        return ScalarWalk(Plan.of(graph, levels), self._lifter, self._call)

    def _call(self, function: ca.Function, arguments: Sequence[Value]) -> list[Value]:
        level = max((argument.dependence for argument in arguments), default=Dependence.FIXED)
        if data := DataProduct.behind(function):
            return [Value(self._lifter.product(data, arguments[0].expression, level), level)]
        if level == Dependence.CONTINUOUS and (chain := running_kind(function)) is not None:
            column = ca.vec(ca.densify(arguments[0].expression))
            return [Value(self._lifter.chain(chain, column, function.size1_in(0)), level)]
        if level == Dependence.CONTINUOUS and (order := Order.behind(function)):
            sums, above = self._lifter.order(order, ca.densify(arguments[0].expression))
            return [Value(sums, level), Value(above, Dependence.STEPPED)]
        if level == Dependence.CONTINUOUS and (table := self._table(function)):
            return self._open(table, arguments)
        survey, kind = self.survey(function), function.class_name()
        if level == Dependence.FIXED or not (survey.nonsmooth or self._lifter.guarded):
            self._lifter.hides_kinks |= survey.opaque and level != Dependence.FIXED
        elif kind == "Switch":
            return self._switch(function, arguments)
        elif kind in ("SXFunction", "MXFunction") or _repeated(function):
            with nullcontext() if survey.nonsmooth else self._lifter.without_links():
                return self._open(function, arguments)
        else:
            self._lifter.hides_kinks = True
        operands = [argument.expression for argument in arguments]
        if level == Dependence.CONTINUOUS and survey.opaque:
            function = _differentiable(function)
        results = function.call(operands)
        if self._lifter.guarded:
            self._lifter.hazards += [(function.name(), [], result) for result in results]
        return [Value(shielded(result), level) for result in results]

    def _table(self, function: ca.Function) -> ca.Function | None:
        """Return a table, or a map of one, as hinges that are one block for each axis."""
        if hash(function) not in self._tables:
            body = function.get_function("f") if function.is_a("Map") else function
            self._tables[hash(function)] = function, as_hinges(body, _uses(function, body))
        return self._tables[hash(function)][1]

    def _open(self, function: ca.Function, arguments: Sequence[Value]) -> list[Value]:
        inputs = [
            Value(nonzeros(ca.project(argument, function.sparsity_in(i))), level)
            for i, (argument, level) in enumerate(arguments)
        ]
        outputs = self.inline(self._unrolled(function), inputs)
        return [
            Value(ca.sparsity_cast(column, function.sparsity_out(i)), level)
            for i, (column, level) in enumerate(outputs)
        ]

    def _unrolled(self, function: ca.Function) -> ca.Function:
        """A map as an SX or MX function with one call per use."""
        body = _repeated(function)
        if body is None:
            return function
        if not (inner := self.survey(body)).opaque and inner.work < NARROW * inner.nodes:
            flat = expanded(function)
            if flat.is_a("SXFunction"):
                return flat
        inputs, uses = function.mx_in(), _uses(function, body)
        columns = [
            [whole] * uses if whole.shape == body.size_in(i) else ca.horzsplit_n(whole, uses)
            for i, whole in enumerate(inputs)
        ]
        calls = [body.call(list(arguments)) for arguments in clocked(zip(*columns, strict=True))]
        outputs = [
            sum(parts) if function.size_out(i) == body.size_out(i) else ca.horzcat(*parts)
            for i, parts in enumerate(zip(*calls, strict=True))
        ]
        return ca.Function("unrolled", inputs, outputs)

    def _switch(self, function: ca.Function, arguments: Sequence[Value]) -> list[Value]:
        """A short-circuit if_else or conditional, as if_else over all of its cases."""
        (index, level), rest = arguments[0], arguments[1:]
        cases, default = function.info()["f"], function.info()["f_def"]
        results = [ca.vec(ca.densify(value.expression)) for value in self._call(default, rest)]
        if level == Dependence.CONTINUOUS:  # CasADi truncates the index towards zero.
            reached = [
                self._lifter.switch(ca.OP_LE, ca.MX(k + 1), index) for k in range(len(cases))
            ]
            index = sum(reached) - self._lifter.switch(ca.OP_LE, index, -1.0)
        for k, case in enumerate(cases):
            chosen = ca.logic_and(index < k + 1, index >= k if k else index > -1)
            results = [
                self._lifter.select(
                    ca.repmat(chosen, other.numel(), 1),
                    Dependence.STEPPED,
                    ca.vec(ca.densify(value.expression)),
                    other,
                )
                for value, other in zip(self._call(case, rest), results, strict=True)
            ]
        return [
            Value(ca.reshape(result, *function.size_out(i)), Dependence.CONTINUOUS)
            for i, result in enumerate(results)
        ]

    def survey(self, function: ca.Function) -> Survey:
        """Return what a function holds."""
        if hash(function) not in self._surveys:
            self._surveys[hash(function)] = function, self._surveyed(function)
        return self._surveys[hash(function)][1]

    def _surveyed(self, function: ca.Function) -> Survey:
        if DataProduct.behind(function) or running_kind(function) is not None:  # Both are lifted.
            return Survey(nonsmooth=True, work=function.nnz_out(0))
        if Order.behind(function):
            return Survey(nonsmooth=True, opaque=True)
        if self._table(function):
            return Survey(nonsmooth=True)
        if body := _repeated(function):
            inner, uses = self.survey(body), _uses(function, body)
            return inner._replace(nodes=inner.nodes * uses, work=inner.work * uses)
        if function.is_a("SXFunction"):
            count = function.n_instructions()
            codes = set(map(function.instruction_id, clocked(range(count))))
            parts = [Survey(bool(codes & _NONSMOOTH), False, count, count)]
            if ca.OP_CALL in codes:
                parts += map(self.survey, function.find_functions(0))
        elif function.is_a("MXFunction"):
            nodes = map(function.instruction_MX, clocked(range(function.n_instructions())))
            parts = [Survey(), *map(self._survey_node, nodes)]
        elif function.class_name() == "Switch":
            cases = [*function.info()["f"], function.info()["f_def"]]
            # Expanding a switch changes its meaning for an index that is not whole.
            parts = [Survey(nonsmooth=True, opaque=True), *map(self.survey, cases)]
        else:
            return Survey(opaque=True)
        nonsmooth, opaque, count, work = zip(*parts, strict=True)
        return Survey(any(nonsmooth), any(opaque), sum(count), sum(work))

    def _survey_node(self, node: ca.MX) -> Survey:
        operation = node.op()
        if operation == ca.OP_CALL:
            return self.survey(node.which_function())
        is_broadcast = (
            operation in BROADCAST_BADLY
            and node.nnz() > 1
            and any(node.dep(i).is_scalar() and not node.dep(i).is_constant() for i in (0, 1))
        )
        return Survey(operation in _NONSMOOTH or is_broadcast, False, 1, work_of(node))


_NONSMOOTH = ENCODED | UNENCODED


def as_scalars(graph: ca.Function, least: int) -> ca.Function | None:
    """Return a graph in SX, if it has a kink and at `least` so many operations, most on scalars."""
    if graph.is_a("SXFunction"):
        return graph if graph.n_instructions() >= least and not is_plain(graph) else None
    codes = map(graph.instruction_id, range(count := graph.n_instructions()))
    if count * NARROW < least and ca.OP_CALL not in codes:
        return None
    survey = Inliner(Lifter()).survey(graph)
    if not (survey.is_narrow and survey.nonsmooth and survey.work >= least):
        return None
    return flat if (flat := expanded(graph)).is_a("SXFunction") else None


def is_plain(graph: ca.Function | ScalarGraph) -> bool:
    """Whether it is a small SX graph with no kink, root or call, so that it needs no walk."""
    if isinstance(graph, ScalarGraph) or not graph.is_a("SXFunction"):
        return False
    if graph.nnz_in(0) > FEW_VARIABLES:
        return False
    codes = map(graph.instruction_id, clocked(range(graph.n_instructions())))
    return (_NONSMOOTH | {ca.OP_CALL, ca.OP_POW, ca.OP_CONSTPOW}).isdisjoint(codes)


def work_of(node: ca.MX) -> int:
    """About how many scalar operations an MX node stands for."""
    if node.op() == ca.OP_MTIMES:
        return node.dep(1).nnz() * node.size2()
    return 1 if node.has_output() or node.op() == ca.OP_OUTPUT else node.nnz()


def expanded(function: ca.Function) -> ca.Function:
    """The function in SX, or unchanged if it holds something that has no scalar form."""
    try:
        return function.expand()
    except RuntimeError:
        return function


def _repeated(function: ca.Function) -> ca.Function | None:
    """The function that a map repeats, or None if this is no map."""
    is_map = function.is_a("Map") or function.class_name() in ("MapSum", "OmpMapSum")
    return function.get_function("f") if is_map else None


def _uses(function: ca.Function, body: ca.Function) -> int:
    """How many times a map calls its body."""
    ratios = [function.size2_in(i) // max(body.size2_in(i), 1) for i in range(body.n_in())]
    return max([1, *ratios])


def _differentiable(function: ca.Function) -> ca.Function:
    """The function, with finite differences if it has no derivative, as a callback may not."""
    try:
        function.forward(1)
    except RuntimeError:
        try:
            function.reverse(1)
        except RuntimeError:
            inputs = function.mx_in()
            off = dict.fromkeys(("enable_forward", "enable_reverse", "enable_jacobian"), False)
            options = {"enable_fd": True, "fd_method": "central", "never_inline": True, **off}
            differenced = ca.Function(function.name(), inputs, function.call(inputs), options)
            # That has forward derivatives only. This one makes a Jacobian of them for reverse mode.
            options = {"enable_reverse": False, "never_inline": True}
            return ca.Function(function.name(), inputs, differenced.call(inputs), options)
    return function
