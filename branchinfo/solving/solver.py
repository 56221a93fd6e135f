"""A solver: its stages, and whether a finish follows them."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, TextIO

from branchinfo import registry
from branchinfo.base.arrays import Array
from branchinfo.base.interrupts import interruptible
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.frontends.dispatch import describe, program_for
from branchinfo.frontends.functions.reading import GRAPH, Demand
from branchinfo.frontends.program import Program
from branchinfo.frontends.scipy_call import Callback, scipy_callback
from branchinfo.host import Host
from branchinfo.plugins.compositions import plugins_by_name
from branchinfo.reductions import REFORMULATIONS
from branchinfo.result import Result
from branchinfo.solving import sequences
from branchinfo.solving.call import Source, read_and_solve
from branchinfo.solving.options import configure, option_names
from branchinfo.solving.stage import Stage
from branchinfo.solving.starts.search import OF_A_SEARCH, check_search
from branchinfo.solving.trail import Trail

_NO_OPTION = {"option": False}
#: A function has no more ways to be read than this, before that of a black box.
_REREADINGS = 4


@dataclass(frozen=True)
class Solver:
    """A method, as `augment` returns it. Call it, or give it to any `method=`.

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
    #: The user passed `finish=True` to `augment`, so a study runs the finish too.
    insists_on_finish: bool = field(default=False, kw_only=True, metadata=_NO_OPTION)
    #: The stages of that finish, which take neither options nor added plugins.
    finishing: tuple[Stage, ...] = field(default_factory=sequences.finish, metadata=_NO_OPTION)
    #: Apply the reductions in `reductions.REFORMULATIONS` first.
    reformulates: bool = field(default=False, metadata=_NO_OPTION)

    @classmethod
    def of(
        cls, name: str, host: Host, plugins: Sequence[object] = (), finish: bool = False
    ) -> "Solver":
        """Return the solver that is one host with its plugins."""
        return cls(name, (Stage(name, host, tuple(plugins)),), finish)

    @property
    def host(self) -> Host:
        """The host of the first stage."""
        return self.stages[0].host

    @property
    def plugins(self) -> tuple[object, ...]:
        """The plugins of the first stage."""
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
            """Return the program, checked against the user's functions at these points too."""
            description = describe(model, x0, demand=Demand(encoding, doubted), **given)
            if last is not None and last.success and "lam_x" in last:
                description = description.warmed(last.lam_x, last.lam_g)

            def reread(answer: Array) -> Program | None:
                is_misread = any(reading.is_misread(answer) for reading in description.readings)
                return read(*doubted, answer) if is_misread and len(doubted) < _REREADINGS else None

            has_code = description.readings or description.encoder
            again = partial(describe, model, x0, demand=Demand(encoding, doubted), **given)
            program = program_for(model, description)
            return replace(program, reread=reread, redescribe=again if has_code else None)

        return solver.run(read, settings, callback)

    def with_plugins(self, plugins: Sequence[object]) -> "Solver":
        """Return this solver with more plugins, given as objects or by installed names."""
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
        """Return this solver with its options set, and the options that every method takes."""
        self.host.check_installed()
        if not options:
            return self, Settings()
        parts = [part for stage in self.stages for part in (stage.host, *stage.plugins)]
        settings, solver, *parts = configure([Settings(), self, *parts], options)
        taken = _options_of(parts)
        settings = replace(settings, **dict.fromkeys(taken & OF_A_SEARCH))  # They are a host's own.
        check_search(settings)
        configured = iter(parts)
        stages = [
            stage.with_parts(*islice(configured, 1 + len(stage.plugins))) for stage in self.stages
        ]
        return replace(solver, stages=tuple(stages)), settings

    @property
    def option_names(self) -> set[str]:
        """The names of all the options that it takes."""
        parts: list[Any] = [Settings(), self]
        parts += [part for stage in self.stages for part in (stage.host, *stage.plugins)]
        return _options_of(parts)

    def solve(
        self, program: Source, options: Mapping[str, Any], callback: Callback | None = None
    ) -> Result:
        """Solve a program. A function that reads one is called within the limits."""
        solver, settings = self.with_options(options)
        return solver.run(program, settings, callback)

    @interruptible()
    def run(
        self,
        program: Source,
        settings: Settings,
        callback: Callback | None = None,
        trail: Trail | None = None,
        log: TextIO | None = None,
    ) -> Result:
        """Solve a program with settings that are already checked. `disp` writes to the `log`."""
        stages = self.stages + self.finishing if self.finish else self.stages
        reductions = REFORMULATIONS if self.reformulates else ()
        listeners = [callback] if callback else []
        log = log or sys.stderr
        with ExitStack() as stack:
            if settings.disp > 1:
                trail = trail or Trail()
                trail.stream = log
            elif settings.disp and settings.starts is None:
                from branchinfo.solving.progress import live_progress

                listeners.append(stack.enter_context(live_progress(self.name, log)))
            ledger = Ledger(settings, listeners, trail)
            result = read_and_solve(program, stages, reductions, ledger, log)
        if len(self.stages) == 1 or not result.stages:  # A sequence says which stage came last.
            for each in (result, *result.get("minima", ())):
                each.method = self.name
        if settings.disp:
            print(f"{result.message} f = {result.fun:.10g}", file=log)
        return result


def _options_of(parts: Sequence[Any]) -> set[str]:
    return {name for part in parts for name in option_names(part.__class__)}
