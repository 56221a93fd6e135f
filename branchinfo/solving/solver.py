"""A solver: a host, its plugins, and whether a finishing stage follows."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from branchinfo import registry
from branchinfo.frontends.dispatch import compiled_for, describe
from branchinfo.frontends.scipy_call import Callback, scipy_callback, without_gradient
from branchinfo.host import Host
from branchinfo.ledger import Ledger, Settings
from branchinfo.plugins.compositions import plugins_by_name
from branchinfo.program import Program
from branchinfo.result import Result
from branchinfo.solving.options import configure
from branchinfo.solving.pipeline import run_stages

_NO_OPTION = {"option": False}
#: How far a start is moved off a bound on which the model is not finite.
_MARGIN = 0.01


@dataclass(frozen=True)
class Solver:
    """A composition, as `augment` returns it. Call it, or give it to any `method=`."""

    name: str = field(metadata=_NO_OPTION)
    host: Host = field(metadata=_NO_OPTION)
    plugins: tuple[object, ...] = field(default=(), metadata=_NO_OPTION)
    #: Go on with another method if this one ends short of a certified point.
    finish: bool = False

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
        callback: Callback | None = None,
        options: Mapping[str, Any] | None = None,
        **more_options: Any,
    ) -> Result:
        """Minimise a model. Options, `tol` among them, may be given as keywords.

        `args` follow x in the call of a Python function. SciPy's `jac`, `hess` and `hessp` are
        accepted, but never called: derivatives come from the model.
        """
        options = {**(options or {}), **more_options}
        is_scipy_calling = {"hess", "hessp"} <= options.keys()
        if callback and is_scipy_calling:
            callback = scipy_callback(callback)
        options = {name: value for name, value in options.items() if name not in ("hess", "hessp")}
        self.with_options(options)  # A wrong option is refused before the model is read.
        model, args = without_gradient(model, jac), args if isinstance(args, tuple) else (args,)
        description = describe(model, x0, bounds=bounds, constraints=constraints, p=p, args=args)
        return self.solve(
            Program.of(description, compiled_for(model, description)), options, callback
        )

    def with_plugins(self, plugins: Sequence[object]) -> "Solver":
        """This solver with more plugins, given as objects or by their installed names."""
        if not plugins:
            return self
        known = plugins_by_name()
        added = [
            registry.look_up("plugin", plugin, known)() if isinstance(plugin, str) else plugin
            for plugin in (plugins if isinstance(plugins, list | tuple) else [plugins])
        ]
        solver = replace(self, plugins=(*self.plugins, *added))
        registry.hooks_of(solver.plugins)
        return solver

    def with_options(self, options: Mapping[str, Any]) -> tuple["Solver", Settings]:
        """This solver with its options set, and the options that every method takes."""
        self.host.check_installed()
        parts = [Settings(), self, self.host, *self.plugins]
        settings, solver, host, *plugins = configure(parts, options)
        return replace(solver, host=host, plugins=tuple(plugins)), settings

    def solve(
        self, program: Program, options: Mapping[str, Any], callback: Callback | None = None
    ) -> Result:
        """Solve a program that is already compiled."""
        solver, settings = self.with_options(options)
        listeners = [callback] if callback else []
        with ExitStack() as stack:
            if settings.disp:
                from branchinfo.solving.progress import live_progress

                listeners.append(stack.enter_context(live_progress(self.name)))
            ledger = Ledger(settings, listeners)
            if program.maximise:
                ledger.objective = lambda point: -point.value
            result = run_stages(solver, _with_usable_start(program), ledger)
        if program.deliver:
            program.deliver(result)
        if settings.disp:
            print(f"{result.message} f = {result.fun:.10g}", file=sys.stderr)
        return result


def _with_usable_start(program: Program) -> Program:
    """Move the start just inside its bounds if the model needs that, as log(x) does at x = 0."""
    x0, lbx, ubx = np.clip(program.x0, program.lbx, program.ubx), program.lbx, program.ubx
    if not ((x0 == lbx) | (x0 == ubx)).any():
        return program
    point = program.encoder.evaluate(x0)
    if np.isfinite([point.value, program.maxcv(point)]).all():
        return program
    margin = _MARGIN * np.minimum(1.0, ubx - lbx)
    return replace(program, x0=np.clip(x0, lbx + margin, ubx - margin))
