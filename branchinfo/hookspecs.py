"""Every hook. A plugin is any object or module whose functions are marked with `hookimpl`.

    class Trace:
        @branchinfo.hookimpl
        def iteration_ended(self, centre):
            print(centre.value)

An implementation takes only the arguments that it needs. Where a hook says "first answer", the
plugins are asked from the last given to the first, and None passes the question on; if all pass,
the host decides as its plain method does. One plugin object may serve several solves at once, so
keep what belongs to one solve in `run.state`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Encoder, Point
    from branchinfo.host import Host
    from branchinfo.problems import Problem
    from branchinfo.proximal import ProximalModel
    from branchinfo.result import Result
    from branchinfo.run import Run

hookspec = pluggy.HookspecMarker("branchinfo")
hookimpl = pluggy.HookimplMarker("branchinfo")


class SolveHooks:
    """Called during a solve, on the plugins of that solve."""

    @hookspec
    def point_evaluated(self, run: Run, point: Point) -> None:
        """The model was evaluated, and its value is finite. `run.centre` is the iterate."""

    @hookspec(firstresult=True)
    def build_model(self, run: Run, tol: float) -> ProximalModel | None:
        """Replace the cutting-plane model of the proximal bundle host. First answer."""

    @hookspec
    def iteration_ended(self, run: Run, centre: Point) -> None:
        """An iteration ended with `centre` as the iterate, which may not have moved."""

    @hookspec
    def finish(self, run: Run, result: Result) -> None:
        """The host has ended, for whatever reason. Plugins may add fields to `result`."""


class PackageHooks:
    """Called on the modules that installed packages name in the entry-point group `branchinfo`."""

    @hookspec
    def provide_hosts(self) -> Mapping[str, Host] | None:
        """Hosts by name. Each becomes the methods `name` and `name+branch`."""

    @hookspec
    def provide_plugins(self) -> Mapping[str, Callable[[], object]] | None:
        """Plugin classes by name, so that `plugins=["name"]` works."""

    @hookspec
    def provide_problems(self) -> Mapping[str, Callable[[int], Problem]] | None:
        """Test problems by name, each as a function of the number of variables."""

    @hookspec(firstresult=True)
    def provide_encoder(self, model: Any) -> Encoder | None:
        """An encoder for a kind of model that this package knows. First answer."""
