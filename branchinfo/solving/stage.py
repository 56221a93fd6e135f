"""A stage: a host with its plugins, what they can do, and the condition on which they run."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pluggy import HookRelay

from branchinfo.frontends.program import Program
from branchinfo.host import Capabilities, Host
from branchinfo.registry import hooks_of
from branchinfo.result import Result, Status

#: The tolerance of the verdict on a host that has no option `tol`.
USUAL_TOL = 1e-6

_UNFINISHED = (Status.STALLED, Status.FAILED)
#: The statuses of a solve that was cut short.
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


@dataclass
class Situation:
    """What a condition sees: the program, and the `stage` that ran last with its `result`."""

    program: Program
    #: False if the user wants none to be evaluated.
    second_derivatives: bool
    stage: Stage | None = None
    result: Result | None = None

    @property
    def is_open(self) -> bool:
        """Whether a later stage may run, as there is no verdict and no limit was reached."""
        if self.stage is None or self.result is None:
            return True
        if self.stage.is_tentative:
            return self.result.status not in (Status.CONVERGED, *LIMITS)
        return self.result.status in _UNFINISHED


@dataclass(frozen=True)
class Stage:
    """A host with its plugins, and who judges its answer."""

    name: str
    host: Host
    plugins: tuple[object, ...] = ()
    #: Whether it runs, given what the stages before it came to. None stands for always.
    when: Callable[[Situation], bool] | None = None
    #: Its failure does not end the solve: a later stage is tried, and gives the verdict.
    is_tentative: bool = False
    #: The certificate judges even a host that has a test, and the host goes on if it is rejected.
    always_certified: bool = False
    #: Its host needs only sweeps of a graph, so a long recurrence is not lifted for it.
    sweeps: bool = False

    @cached_property
    def hook(self) -> HookRelay:
        """The plugins' hooks, which hold nothing of a solve."""
        return hooks_of(self.plugins)

    @cached_property
    def handles_constraints(self) -> bool:
        """Whether it takes bounds and constraints as they are, and so needs no penalty."""
        return self.host.handles_constraints or any(c.handles_constraints for c in self._declared)

    @cached_property
    def goes_on(self) -> bool:
        """Whether the host goes on from a descent that the certificate finds."""
        return self.always_certified or any(c.goes_on_from_descent for c in self._declared)

    @cached_property
    def second_derivatives(self) -> bool:
        """False if an option says that none are to be evaluated."""
        return all(each.second_derivatives for each in self._declared)

    @property
    def is_certified(self) -> bool:
        """Whether the verdict is the certificate's."""
        return self.goes_on or not self.host.tests_its_answer

    @property
    def tol(self) -> float:
        """The tolerance of the verdict."""
        return getattr(self.host, "tol", USUAL_TOL)

    def with_parts(self, host: Any, *plugins: object) -> Stage:
        """Return this stage with another host and plugins, or itself if they are the same."""
        if host is self.host and all(map(operator.is_, plugins, self.plugins)):
            return self
        return replace(self, host=host, plugins=plugins)

    @cached_property
    def _declared(self) -> list[Capabilities]:
        return self.hook.declare_capabilities()
