"""The named methods, and `augment` and `minimize`, which choose among them."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from branchinfo import registry
from branchinfo.frontends.functions.reading import GRAPH
from branchinfo.host import Host
from branchinfo.plugins import compositions
from branchinfo.plugins.compositions import branch_plugins, paper_methods
from branchinfo.result import Result
from branchinfo.solving import sequences
from branchinfo.solving.foreign import ForeignSolver, foreign_host
from branchinfo.solving.solver import Callback, Solver


def augment(
    solver: Any,
    *,
    plugins: Sequence[object] | None = None,
    finish: bool | None = None,
    smoothing: bool = False,
    handles_constraints: bool = False,
) -> Solver:
    """Give a solver branch information.

    Parameters
    ----------
    solver : str, Host or function
        The name of a host, such as "bundle"; a `Host`; or any function `solver(fun, x0)` that
        returns `x` or an object with `.x`. `fun(x)` gives the value and a gradient, and
        `fun.value(x)` the value alone. "auto" gives the default method.
    plugins : list, optional
        Plugins in place of the usual ones. The method's name then lists them.
    finish : bool, optional
        Whether `branch-sqp` goes on from the solver's answer. If it is not given, that happens in a
        solve and not in a study.
    smoothing : bool
        Run a function in rounds on the smoothed model. That suits a solver for smooth functions.
    handles_constraints : bool
        Call a function as `solver(fun, x0, bounds=..., constraints=...)`, with SciPy's forms of
        these, and put no penalty into `fun`.

    Returns
    -------
    Solver
        Call it as you would `minimize`, or pass it as `method=` to that or to SciPy's.

    Examples
    --------
    >>> solver = augment("bundle")
    >>> result = solver(lambda x: abs(x[0] - 1) + 2 * abs(x[1] - x[0] ** 2), [0.0, 2.0])
    >>> result.success, result.x.round(6)
    (True, array([1., 1.]))
    """
    insists, finish = bool(finish), finish is None or bool(finish)
    is_function = callable(solver) and not isinstance(solver, type | Solver | Host)
    if (smoothing or handles_constraints) and not is_function:
        raise ValueError(
            "smoothing and handles_constraints are for a function solver(fun, x0), such as "
            "lambda fun, x0: scipy.optimize.minimize(fun, x0, jac=True)."
        )
    if smoothing not in (True, False):
        raise ValueError(f"smoothing is True or False, not {smoothing!r}. It takes no width.")
    if isinstance(solver, str) and solver == "auto":
        return replace(methods()[solver], finish=finish).with_plugins(plugins or ())
    if isinstance(solver, str):
        host = registry.look_up("host", solver, registry.installed().hosts)
        augmented = _with(solver, host, plugins)
    elif isinstance(solver, Host):
        augmented = _with(type(solver).__name__, solver, plugins)
    elif is_function:
        augmented = _foreign(foreign_host(solver, smoothing, handles_constraints), finish)
        augmented = augmented.with_plugins(plugins or ())
    else:
        raise TypeError(
            f"Cannot augment {solver!r}. Pass a host's name, an instance of branchinfo.Host, "
            "or a function solver(fun, x0)."
        )
    return replace(augmented, finish=finish, insists_on_finish=insists)


def minimize(
    model: Any,
    x0: Any = None,
    args: Any = (),
    method: Any = "auto",
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    p: Any = None,
    plugins: Sequence[object] = (),
    encoding: str = GRAPH,
) -> Result:
    """Minimise a piecewise-smooth model. The arguments up to `options` are SciPy's, in its order.

    Parameters
    ----------
    model
        A Python function of a NumPy array; a CasADi `Function`, `{"x": x, "f": f}` or `Opti`; a
        Pyomo model; or an `Encoder`.
    x0 : array_like or Result, optional
        The start. An earlier result's multipliers make it a warm start. A model that has a start or
        a size of its own needs none.
    args : tuple
        What follows x in the call of a Python function.
    method : str, Host or Solver
        A name from `branchinfo list`, a `Host`, or what `augment` returned.
    jac : function or bool, optional
        The gradient of a Python function, or True if that returns it too. It is used only if the
        function cannot be traced.
    hess, hessp : optional
        They are accepted and never called: a graph has its own second derivatives, and those of a
        black box say nothing of its kinks.
    bounds, constraints : optional
        In any of the forms that `scipy.optimize.minimize` takes. They add to the model's own.
    tol : float, optional
        The tolerance of the stationarity test, by default 1e-6.
    callback : function, optional
        It is given a `Result` after each iteration, and may raise `StopIteration`.
    options : dict, optional
        `maxiter`, `maxtime`, `maxeval`, `seed`, `disp` and `feastol`; `starts`, with `workers` or
        `executor`; and the method's own.
    p : array_like, optional
        The values of the model's parameters.
    plugins : list
        Plugins, or the names of installed ones, to add to the method's own.
    encoding : {"graph", "paths", "black box"}
        The highest level at which to read a Python function. A black box only ever sees floats.

    Returns
    -------
    Result
        Check `success`, and read `message` if it is False.

    Raises
    ------
    ModelError
        If the model or its data cannot be used.

    References
    ----------
    Luo, "Structured nonsmooth optimization using functional encoding and branching information",
    arXiv:2404.16273.

    Examples
    --------
    >>> result = minimize(lambda x: x[0] ** 2 - abs(x[0]), [0.0])
    >>> result.success, round(result.fun, 9)
    (True, -0.25)
    """
    options = {**(options or {}), **({} if tol is None else {"tol": tol})}
    solver = resolve(method).with_plugins(plugins)
    return solver(
        model,
        x0,
        bounds=bounds,
        constraints=constraints,
        p=p,
        args=args,
        jac=jac,
        encoding=encoding,
        callback=callback,
        options=options,
    )


def methods() -> dict[str, Solver]:
    """Every method by name."""
    return dict(_methods(registry.installed()))


@functools.lru_cache(maxsize=1)
def _methods(installed: registry.Installed) -> dict[str, Solver]:
    hosts = installed.hosts
    solvers = [
        Solver(
            "auto",
            sequences.auto(),
            finish=True,
            finishing=(sequences.last_resort(),),
            reformulates=True,
        ),
        Solver("branch-sqp", (sequences.branch_sqp(),), reformulates=True),
        *(Solver.of(name, host) for name, host in hosts.items()),
        *(_augmented(name, host, finish=True) for name, host in hosts.items()),
        *(Solver.of(name, *parts) for name, parts in paper_methods(hosts).items()),
    ]
    return {solver.name: solver for solver in solvers}


def resolve(method: Any) -> Solver:
    """The solver that a `method=` argument stands for."""
    if isinstance(method, Solver):
        return method
    if isinstance(method, Host):
        return Solver.of(type(method).__name__, method)
    if callable(method):
        raise ValueError(f"To use {method!r} as a method, pass branchinfo.augment(it).")
    name, hosts = str(method or "auto").lower(), registry.installed().hosts
    stem, *words = name.split("+")
    if words and stem in hosts and set(words) <= set(compositions.ingredients(hosts[stem])):
        return Solver.of(name, *compositions.composed(hosts[stem], words))
    return registry.look_up("method", name, methods())


def _with(name: str, host: Host, plugins: Sequence[object] | None) -> Solver:
    """Return a host with the usual plugins or with these, under a name that says which."""
    if plugins is None:
        return _augmented(name, host, finish=True)
    own = Solver.of(name, host).with_plugins(plugins).plugins
    if own and compositions.are_usual(own, host):
        return Solver.of(f"{name}+branch", host.for_branches(), own)
    for plugin in own:
        if not compositions.can_act(plugin, host):
            warnings.warn(
                f"{type(plugin).__name__} cannot act on {name}, which calls none of its hooks. "
                f"That host asks only at {', '.join(host.decisions or ())}.",
                stacklevel=3,
            )
    words = {kind: word for word, kind in compositions.INGREDIENTS.items()}
    listed = (words.get(type(plugin), type(plugin).__name__) for plugin in own)
    return Solver.of("+".join([name, *listed]), host, own)


def _foreign(host: ForeignSolver, finish: bool) -> Solver:
    """Without smoothing, only the finish has branch information."""
    return Solver.of(host.name + ("+smoothing" if host.smoothing else "+branch" * finish), host)


def _augmented(name: str, host: Host, finish: bool) -> Solver:
    return Solver.of(f"{name}+branch", host.for_branches(), branch_plugins(), finish)
