"""A Pyomo model's components, by the entries of x, p and g that they became."""

from typing import Any

from pyomo.core import Param, Var

from branchinfo.frontends.names import Names, Place


class PyomoNames(Names):
    """`owners` has the constraint, block or fixed variable of each row."""

    def __init__(
        self,
        model: Any,
        objectives: list[Any],
        variables: list[Any],
        parameters: list[Any],
        owners: list[Any],
    ) -> None:
        self._model, self._variables = model, variables
        self._parameters, self._owners = parameters, owners
        self.objective = objectives[0].name if objectives else Names.objective

    def variable(self, k: int) -> str:
        return self._variables[k].name if self._variables else super().variable(k)

    def parameters(self, count: int) -> list[tuple[int, str]]:
        """The mutable parameters come first, and then the fixed variables, each as declared."""
        declared = [c for c in self._model.component_objects(Param) if c.mutable]
        declared += self._model.component_objects(Var)
        entries = (entry for component in declared for entry in component.values())
        rank = {id(entry): k for k, entry in enumerate(entries)}
        order = sorted(range(count), key=lambda k: rank.get(id(self._parameters[k]), len(rank)))
        return [(k, self._parameters[k].name) for k in order]

    def row(self, i: int) -> Place:
        owner = self._owners[i]
        index = owner.index() if owner.parent_component().is_indexed() else ()
        return Place(owner.name, index if isinstance(index, tuple) else (index,))
