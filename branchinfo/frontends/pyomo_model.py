"""A Pyomo model: read its active components, and load a solution back into it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import Block, Constraint, Objective, Piecewise, SOSConstraint, Suffix, Var, maximize
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.suffix import active_export_suffix_generator, active_import_suffix_generator
from pyomo.core.expr.numvalue import is_constant, native_types
from pyomo.core.staleflag import StaleFlagManager

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.limits import clocked
from branchinfo.encoding.lifted import Lifted
from branchinfo.frontends.description import Description, MovingLimits
from branchinfo.frontends.ipopt_options import AS_WRITTEN, Reformulation
from branchinfo.frontends.pyomo_expressions import ExpressionReader
from branchinfo.frontends.pyomo_kinks import BlockKink, Row, kink_of
from branchinfo.frontends.pyomo_names import PyomoNames
from branchinfo.result import Result

_INSTEAD = (
    "If they only choose a piece of a function, write that with Piecewise, or with "
    "branchinfo.pyomo.piecewise_linear, maximum or minimum."
)
_READ = {Constraint, Objective, Suffix}


class PyomoModel:
    """x is the free variables that the active components use, in the order of declaration."""

    def __init__(self, model: Any, reformulation: Reformulation = AS_WRITTEN) -> None:
        _require_model(model)
        blocks, self._kinks = _blocks_of(model)
        self.model, self._reader = model, ExpressionReader()
        self.objectives = _active(blocks, Objective)
        if len(self.objectives) > 1:
            names = ", ".join(objective.name for objective in self.objectives[:5])
            raise ModelError(f"Several objectives are active: {names}. Deactivate all but one.")
        self._replaced = {id(c): kink.block for kink in self._kinks for c in kink.replaced}
        self.constraints = [c for c in _active(blocks, Constraint) if id(c) not in self._replaced]
        is_maximum = any(objective.sense == maximize for objective in self.objectives)
        self.maximise = is_maximum != reformulation.maximise
        self._reformulation = reformulation
        #: They are known once the `description` is.
        self.variables: list[Any] = []

    @cached_property
    def description(self) -> Description:
        """The model's expressions, read into one graph."""
        graph, reformulation = self._reader.graph, self._reformulation
        f = self._read(self.objectives[0], self.objectives[0]) if self.objectives else None
        f = graph.constant(0.0) if f is None else f
        owned = [
            (Row(*c.to_bounded_expression(evaluate_bounds=True)), c)
            for c in clocked(self.constraints)
        ]
        owned += [(row, kink.block) for kink in self._kinks for row in kink.rows]
        rows, g = [row for row, _ in owned], [self._read(row.body, owner) for row, owner in owned]
        rows += _broken_bounds(self._reader.fixed_variables)
        g += [self._reader.read(row.body) for row in rows[len(g) :]]
        _require_unused(self._replaced, [*self._reader.variables.values()])
        self.variables = self._ordered_variables()
        moving_limits = self._read_limits()
        owners = [owner for _, owner in owned] + [row.body for row in rows[len(owned) :]]
        parameters = self._reader.parameter_components
        graph.outputs = [[graph.apply(ca.OP_NEG, f) if self.maximise else f], g]
        graph.input_sizes = [max(len(self.variables), 1), len(self._reader.parameters)]
        # If every variable is fixed, x is one number that nothing uses.
        lbx, ubx = _limits([variable.bounds for variable in self.variables] or [(0, 0)])
        for i in np.flatnonzero(lbx > ubx)[:1]:
            raise ModelError(f"The bounds of {self.variables[i].name} admit no value.")
        return Description(
            graph,
            [0.0 if variable.value is None else variable.value for variable in self.variables]
            or None,
            self._reader.parameters,
            *reformulation.limits(lbx, ubx),
            *reformulation.limits(*_limits([(row.lower, row.upper) for row in rows])),
            maximise=self.maximise,
            deliver=self.load,
            names=PyomoNames(self.model, self.objectives, self.variables, parameters, owners),
            moving_limits=moving_limits,
        )

    def load(self, result: Result) -> None:
        """Set the variables, and the suffixes `dual` and `rc` if the model imports them."""
        self.trim(result)
        StaleFlagManager.mark_all_as_stale()
        for variable, number in zip(self.variables, result.x.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        prices = self.prices(result)
        for name, suffix in active_import_suffix_generator(self.model):
            suffix.clear_all_values()
            suffix.update(prices.get(name, []))

    def trim(self, result: Result) -> None:
        """Take out the stand-in for x of a model that has no free variable."""
        if not self.variables:
            result.update({name: result[name][:0] for name in ("x", "lam_x") if name in result})

    def prices(self, result: Result) -> dict[str, list[tuple[Any, float]]]:
        """By suffix: how the objective changes with each constraint's and variable's bound."""
        sign = 1.0 if self.maximise else -1.0
        sources = {"dual": (self.constraints, "lam_g"), "rc": (self.variables, "lam_x")}
        return {
            name: list(zip(components, (sign * result[field]).tolist(), strict=False))
            for name, (components, field) in sources.items()
            if field in result
        }

    def objective_factors(self) -> list[float]:
        """What the suffix `scaling_factor` exports for the objective."""
        suffixes = _exported(self.model, "scaling_factor")
        owners = [owner for f in self.objectives for owner in (f, f.parent_component())]
        return [suffix[owner] for suffix in suffixes for owner in owners if owner in suffix]

    def _read(self, expression: Any, owner: Any) -> int:
        try:
            return self._reader.read(expression)
        except ModelError as error:
            raise ModelError(f"Cannot read {owner.name}: {error}.") from None

    def _read_limits(self) -> Callable[[], MovingLimits]:
        """Read the limits that have parameters. Only a sensitivity makes a function of them."""
        pairs = [(each.lower, each.upper) for each in self.variables] or [(None, None)]
        pairs += [each.to_bounded_expression()[::2] for each in self.constraints]
        found: list[tuple[int, int, int]] = []
        unread: ModelError | None = None
        for k, pair in enumerate(clocked(pairs)):
            for side, limit in enumerate(pair):
                if type(limit) in native_types or _is_plain(limit):
                    continue
                try:
                    found.append((self._reader.read(limit), k, side))
                except ModelError as error:
                    unread = ModelError(f"Cannot differentiate a limit: {error}.")
        graph = self._reader.graph

        def moving_limits() -> MovingLimits:
            if unread:
                raise unread
            nodes, limited, sides = np.array(found, dtype=np.intp).reshape(-1, 3).T
            lifted = Lifted(replace(graph, outputs=[[], nodes.tolist()]))
            function = ca.Function("limits", [lifted.p], lifted.closed([lifted.g]))
            return MovingLimits(function, limited, sides == 1)

        return moving_limits

    def _ordered_variables(self) -> list[Any]:
        found = self._reader.variables
        rank = {id(v): k for k, v in enumerate(self.model.component_data_objects(Var))}
        nodes = sorted(found, key=lambda node: rank.get(id(found[node]), len(rank)))
        for position, node in enumerate(nodes):
            if not found[node].is_continuous():
                raise ModelError(
                    f"Integer variables are not supported: {found[node].name} is in "
                    f"{found[node].domain}. Fix or relax it. {_advice(found[node])}"
                )
            self._reader.graph.payload[node] = (0, position)
        return [found[node] for node in nodes]


def _is_plain(limit: Any) -> bool:
    """Tell whether a limit is a constant, or such as the greater of a bound and its domain's."""
    return is_constant(limit) or (limit.is_expression_type() and all(map(is_constant, limit.args)))


def _require_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"Pass a pyomo.environ model or block, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError("The Pyomo model is abstract. Solve model.create_instance(data).")
    for suffix in _exported(model, "sosno"):
        if any(suffix.values()):
            raise ModelError(
                f"{suffix.name} states SOS constraints, which are not supported. {_INSTEAD}"
            )


def _blocks_of(model: Any) -> tuple[list[Any], list[BlockKink]]:
    """Return the active blocks, each once, and the kinks that some of them stand for."""
    blocks, kinks = [], []
    others: list[Any] = []
    stack, seen = [model], {id(model)}
    while stack:
        blocks.append(block := stack.pop())
        inner: list[Any] = []
        for component in _other_components(block):
            if id(component) in seen:  # A `Reference` leads to it too.
                continue
            seen.add(id(component))
            if kink := kink_of(component) if isinstance(component, BlockData) else None:
                kinks.append(kink)
            (inner if kink or component.ctype is Block else others).append(component)
        stack += inner[::-1]
    replaced = {id(each) for kink in kinks for each in kink.replaced}
    for component in (each for each in others if id(each) not in replaced):
        kind = component.ctype
        advice = _advice(component) if kind is SOSConstraint else "Transform or deactivate it."
        raise ModelError(f"{component.name} is a {kind.__name__}, which is not supported. {advice}")
    return blocks, kinks


def _advice(component: Any) -> str:
    """Return what to tell the user of an integer variable or an SOS constraint."""
    block = component.parent_block()
    if block is None or not isinstance(block.parent_component(), Piecewise):
        return _INSTEAD
    return (
        f"{block.name} is not read as a kink, because its own variables or constraints were "
        "changed after it was built."
    )


def _require_unused(replaced: dict[int, Any], variables: list[Any]) -> None:
    """A kink's own variables are tied to nothing, as its constraints are not read."""
    for variable in (each for each in variables if id(each) in replaced):
        raise ModelError(
            f"{variable.name} is used outside the constraints that Pyomo wrote for "
            f"{replaced[id(variable)].name}, which is read as a kink with no variables of its own."
        )


def _broken_bounds(fixed_variables: list[Any]) -> Iterator[Row]:
    """Yield, as constraints, the bounds outside which variables are fixed."""
    for variable in fixed_variables:
        lower, upper = variable.bounds
        if lower is not None and variable.value < lower:
            yield Row(lower, variable, None)
        if upper is not None and variable.value > upper:
            yield Row(None, variable, upper)


def _other_components(block: Any) -> list[Any]:
    """The block's own active ones that bear on the problem, but for objectives and constraints."""
    kinds = sorted(block.collect_ctypes(active=True, descend_into=False) - _READ, key=str)
    return [
        component
        for kind in kinds
        if issubclass(kind, ActiveComponent) or kind.__name__ in ("DerivativeVar", "Integral")
        for component in _active([block], kind)
    ]


def _active(blocks: list[Any], kind: type) -> list[Any]:
    """Return the blocks' active components of a kind, each once however many refer to it."""
    found = (c for b in blocks for c in b.component_data_objects(kind, True, descend_into=False))
    return list({id(component): component for component in found}.values())


def _exported(model: Any, name: str) -> list[Any]:
    """The suffixes of this name that the model's active blocks hand to a solver."""
    blocks = model.block_data_objects(active=True)
    return [
        s for block in blocks for key, s in active_export_suffix_generator(block) if key == name
    ]


def _limits(pairs: list[tuple[float | None, float | None]]) -> tuple[Array, Array]:
    return (
        np.array([-np.inf if lower is None else lower for lower, _ in pairs], dtype=float),
        np.array([np.inf if upper is None else upper for _, upper in pairs], dtype=float),
    )
