"""Every hook. A plugin is any object or module whose functions are marked with `hookimpl`::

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
from typing import Any

import pluggy

from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.problem import Problem
from branchinfo.base.smooth import Programs
from branchinfo.base.treatment import Treatment
from branchinfo.cuts import Cuts
from branchinfo.host import Bundle, Capabilities, Host, Line
from branchinfo.linear_model import LinearModel
from branchinfo.proximal import ProximalModel
from branchinfo.result import Result
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram

hookspec = pluggy.HookspecMarker("branchinfo")
#: Marks a function as a hook's implementation.
hookimpl = pluggy.HookimplMarker("branchinfo")

#: The hooks at which a host asks for a decision. The others only tell a plugin what happened.
DECISIONS = (
    *("linearise", "collect_bundle", "collect_cuts", "confirm_cuts", "compute_step"),
    *("search_line", "build_model", "smooth_programs", "conic_program"),
)


class SolveHooks:
    """Called during a solve, on the plugins of that solve."""

    @hookspec
    def declare_capabilities(self) -> Capabilities | None:
        """What this plugin lets its stage do. It is asked once, and not for each solve."""

    @hookspec
    def point_evaluated(self, run: Run, point: Point) -> None:
        """The model was evaluated, and its value is finite. `run.centre` is the iterate."""

    @hookspec(firstresult=True)
    def linearise(self, run: Run, point: Point) -> LinearModel | None:
        """A piecewise-linear model at an evaluated point, in place of its gradient. First answer.

        The host steps by such models for as long as they pay, and then goes on without them.
        """

    @hookspec(firstresult=True)
    def collect_bundle(
        self, run: Run, centre: Point, radius: float, stalled: bool
    ) -> Bundle | None:
        """Gradients from within `radius` of the centre, in place of samples. First answer.

        The host may claim convergence from them, so each must be a gradient of a branch that is
        active somewhere in that ball, or a convex combination of such. `stalled` says that the
        last answer gave no descent even at the least radius: answer differently, or pass, and the
        host samples.
        """

    @hookspec(firstresult=True)
    def collect_cuts(self, run: Run, cuts: Cuts, trial: Point) -> bool | None:
        """Change `cuts` after a trial, in place of the host's cut there. First answer.

        After a serious step `trial` is already `cuts.centre`. Answer True if the cuts have
        learnt from the trial, and False if only a shorter step can help. The cuts may be
        estimates; see `confirm_cuts`.
        """

    @hookspec(firstresult=True)
    def confirm_cuts(self, run: Run, cuts: Cuts, radius: float) -> bool | None:
        """The cuts pass the stopping test, but `collect_cuts` made some of them. First answer.

        Answer True after leaving only true tangents, of the function or of branches that are
        active within `radius` of the centre. If all pass, the host starts again with its own.
        """

    @hookspec(firstresult=True)
    def compute_step(self, run: Run, line: Line) -> Point | None:
        """The next iterate, found off the line that the host would search. First answer.

        It must be an evaluated point with a lower value than `line.centre`.
        """

    @hookspec(firstresult=True)
    def search_line(self, run: Run, line: Line) -> Point | None:
        """An evaluated point that `line.accepts`, or `line.centre` for a null step. First answer.

        After a null step the host collects its bundle again, and shrinks the ball if that did
        not help.
        """

    @hookspec(firstresult=True)
    def build_model(self, run: Run, tol: float) -> ProximalModel | None:
        """Replace the cutting-plane model of the proximal bundle host. First answer."""

    @hookspec(firstresult=True)
    def smooth_programs(self, run: Run, start: Point, tol: float) -> Programs | None:
        """Smooth programs for a host like Ipopt, in place of the model as written. First answer.

        Answer with a generator. It is sent the solution of each program that it yields, and
        returns the point reached.
        """

    @hookspec(firstresult=True)
    def conic_program(
        self, run: Run, start: Point, structured: bool, others: Treatment
    ) -> ConicProgram | None:
        """A conic program for a Newton host, in place of the model as written. First answer.

        Unless it is to be `structured`, the program has no second-order cones, and its Jacobian
        holds all of its data. `others` is the treatment that the host can take, beside `FOLLOW`,
        for kinks that are in no convex position.
        """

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
