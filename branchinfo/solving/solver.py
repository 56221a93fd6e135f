"""A solver: its stages, and whether a finish follows them."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from branchinfo import registry
from branchinfo.base.arrays import Array
from branchinfo.base.interrupts import interruptible
from branchinfo.base.ledger import Ledger, Settings, Stop
from branchinfo.base.limits import enforced
from branchinfo.frontends.dispatch import describe, program_for
from branchinfo.frontends.functions.reading import GRAPH, Demand
from branchinfo.frontends.program import Program
from branchinfo.frontends.scipy_call import Callback, scipy_callback
from branchinfo.host import Host
from branchinfo.plugins.compositions import plugins_by_name
from branchinfo.result import Result, Status
from branchinfo.solving import sequences
from branchinfo.solving.complementarity import Complementarity
from branchinfo.solving.options import configure, option_names
from branchinfo.solving.orders import run_on_orders
from branchinfo.solving.pipeline import run_stages
from branchinfo.solving.scaling import scaled, unscale
from branchinfo.solving.stage import Stage, set_status
from branchinfo.solving.unsolved import result_at_start

_NO_OPTION = {"option": False}
#: How far a start is moved off a bound on which the model is not finite.
_MARGIN = 0.01
#: A function has no more ways to be read than this, before that of a black box.
_REREADINGS = 4

#: A program, or a function that reads it.
Source = Program | Callable[[], Program]


@dataclass(frozen=True)
class Solver:
    """A composition, as `augment` returns it. Call it, or give it to any `method=`.

    Examples
    --------
    >>> import branchinfo as bi
    >>> solver = bi.augment("qn")
    >>> solver.name, solver(lambda x: abs(x[0] - 1), [0.0], maxtime=10).success
    ('qn+branch', True)
    """

    name: str = field(metadata=_NO_OPTION)
    stages: tuple[Stage, ...] = field(metadata=_NO_OPTION)
    #: Go on with another method if this one ends short of a certified point.
    finish: bool = False
    #: The user asked for the finish in so many words, so a study runs it too.
    insists_on_finish: bool = field(default=False, kw_only=True, metadata=_NO_OPTION)
    #: The stages of that finish, which take neither options nor added plugins.
    finishing: tuple[Stage, ...] = field(default_factory=sequences.finish, metadata=_NO_OPTION)
    #: Read p * q == 0 as min(p, q) == 0, give sorted sums their levels, and scale the variables of
    #: a black box.
    reformulates: bool = field(default=False, metadata=_NO_OPTION)

    @classmethod
    def of(
        cls, name: str, host: Host, plugins: Sequence[object] = (), finish: bool = False
    ) -> "Solver":
        """One host with its plugins."""
        return cls(name, (Stage(name, host, tuple(plugins)),), finish)

    @property
    def host(self) -> Host:
        """The first stage's."""
        return self.stages[0].host

    @property
    def plugins(self) -> tuple[object, ...]:
        """The first stage's."""
        return self.stages[0].plugins

    @interruptible()
    def __call__(
        self,
        model: Any,
        x0: Any = None,
        *,
        bounds: Any = None,
        constraints: Any = (),
        p: Any = None,
        args: Any = (),
        jac: Any = None,
        encoding: str = GRAPH,
        callback: Callback | None = None,
        options: Mapping[str, Any] | None = None,
        **more_options: Any,
    ) -> Result:
        """Minimise a model. Options, `tol` among them, may be given as keywords.

        `args` follow x in the call of a Python function. `jac` is used if that cannot be traced.
        `encoding` is the highest level at which a Python function is read.
        SciPy's `hess` and `hessp` are accepted, but never called.
        """
        options = {**(options or {}), **more_options}
        is_scipy_calling = {"hess", "hessp"} <= options.keys()
        if callback and is_scipy_calling:
            callback = scipy_callback(callback)
        options = {name: value for name, value in options.items() if name not in ("hess", "hessp")}
        solver, settings = self.with_options(options)  # before the model is read
        args = args if isinstance(args, tuple) else (args,)
        last, x0 = (x0, x0.x) if isinstance(x0, Result) else (None, x0)

        given = {"bounds": bounds, "constraints": constraints, "p": p, "args": args, "jac": jac}

        def read(*doubted: Array) -> Program:
            """The model, at a level that agrees with its functions at these points too."""
            description = describe(model, x0, demand=Demand(encoding, doubted), **given)
            if last is not None and last.success and "lam_x" in last:
                description = description.warmed(last.lam_x, last.lam_g)

            def reread(answer: Array) -> Program | None:
                is_misread = any(reading.is_misread(answer) for reading in description.readings)
                return read(*doubted, answer) if is_misread and len(doubted) < _REREADINGS else None

            return replace(program_for(model, description), reread=reread)

        return solver.run(read, settings, callback)

    def with_plugins(self, plugins: Sequence[object]) -> "Solver":
        """This solver with more plugins, given as objects or by their installed names."""
        if not plugins:
            return self
        known = plugins_by_name()
        added = [
            registry.look_up("plugin", plugin, known)() if isinstance(plugin, str) else plugin
            for plugin in (plugins if isinstance(plugins, list | tuple) else [plugins])
        ]
        stages = [replace(stage, plugins=(*stage.plugins, *added)) for stage in self.stages]
        registry.hooks_of(stages[0].plugins)
        return replace(self, stages=tuple(stages))

    def with_options(self, options: Mapping[str, Any]) -> tuple["Solver", Settings]:
        """This solver with its options set, and the options that every method takes."""
        self.host.check_installed()
        if not options:
            return self, Settings()
        parts = [part for stage in self.stages for part in (stage.host, *stage.plugins)]
        settings, solver, *parts = configure([Settings(), self, *parts], options)
        configured = iter(parts)
        stages = [
            stage.with_parts(*islice(configured, 1 + len(stage.plugins))) for stage in self.stages
        ]
        return replace(solver, stages=tuple(stages)), settings

    @property
    def option_names(self) -> set[str]:
        """Of all that it takes."""
        parts: list[Any] = [Settings(), self]
        parts += [part for stage in self.stages for part in (stage.host, *stage.plugins)]
        return {name for part in parts for name in option_names(part.__class__)}

    def solve(
        self, program: Source, options: Mapping[str, Any], callback: Callback | None = None
    ) -> Result:
        """Solve a program. A function that reads one is called within the limits."""
        solver, settings = self.with_options(options)
        return solver.run(program, settings, callback)

    @interruptible()
    def run(self, program: Source, settings: Settings, callback: Callback | None = None) -> Result:
        """The same, once the options are set."""
        with ExitStack() as stack:
            listeners = []
            if settings.disp:
                from branchinfo.solving.progress import live_progress

                listeners.append(stack.enter_context(live_progress(self.name)))
            result, deliver = self._within_limits(program, Ledger(settings, listeners), callback)
        if len(self.stages) == 1 or not result.stages:  # A sequence says which stage came last.
            result.method = self.name
        if deliver:
            deliver(result)
        if settings.disp:
            print(f"{result.message} f = {result.fun:.10g}", file=sys.stderr)
        return result

    def _within_limits(
        self, source: Source, ledger: Ledger, callback: Callback | None
    ) -> tuple[Result, Callable[[Result], None] | None]:
        """Read and solve, again if the answer shows a misreading. Returns the `deliver` too."""
        program: Program | None = None
        result: Result | None = None
        scales: Any = 1.0

        def report(result: Result) -> None:
            """A reformulation may have scaled x, or put levels after it."""
            assert callback is not None and program is not None
            callback(Result(result, x=result.x[: program.x0.size] * scales))

        ledger.listeners[:0] = [report] if callback else []
        try:
            with enforced(ledger):
                lower: Program | None = source if isinstance(source, Program) else source()
                while lower is not None:
                    program = lower
                    if program.maximise:
                        ledger.objective = lambda point: -point.value
                    scales = program.floors if self.reformulates and program.oracles else 1.0
                    result = self._solve(program, scales, ledger)
                    is_over = result.status in (Status.INTERRUPTED, Status.TIME_LIMIT)
                    lower = None if is_over or not program.reread else program.reread(result.x)
        except Stop as stop:
            if result is None:
                result, start = result_at_start(stop, program, ledger)
                result.encoding = start.encoding
                return result, start.deliver
            set_status(result, stop.status, stop.message)  # Its check was cut short.
        assert program is not None and result is not None
        result.encoding = program.encoding
        return result, program.deliver

    def _solve(self, program: Program, scales: Any, ledger: Ledger) -> Result:
        """Run the stages, on the model's reformulation if it has one."""
        if np.any(scales != 1):
            result = self._solve(scaled(program, scales), 1.0, ledger)
            unscale(result, scales)
            return result
        stages = self.stages + self.finishing if self.finish else self.stages
        pairs = Complementarity.of(program) if self.reformulates else None
        program, feastol = (
            _with_usable_start(pairs.program() if pairs else program),
            ledger.settings.feastol,
        )
        if self.reformulates and program.graph.compiled.lifted.lifter.orders:
            result = run_on_orders(stages, program, ledger)
        else:
            result = run_stages(stages, program, ledger)
        if pairs:
            pairs.restate(result, feastol)
        return result


def _with_usable_start(program: Program) -> Program:
    """Move the start within its bounds, and off them if the model needs that, as log(x) does."""
    x0, lbx, ubx = program.x0.clip(program.lbx, program.ubx), program.lbx, program.ubx
    program = replace(program, x0=x0)
    if not np.count_nonzero((x0 == lbx) | (x0 == ubx)):
        return program
    point = program.encoder.evaluate(x0)
    if np.isfinite([point.value, program.maxcv(point)]).all():
        return program
    margin = _MARGIN * np.minimum(1.0, ubx - lbx)
    return replace(program, x0=np.clip(x0, lbx + margin, ubx - margin))
