"""The named methods, and `augment` and `minimize`, which choose among them."""

from collections.abc import Mapping, Sequence
from typing import Any

from branchinfo import registry
from branchinfo.host import Host
from branchinfo.plugins.compositions import branch_plugins, paper_methods
from branchinfo.result import Result
from branchinfo.solving.solver import Callback, Solver


def augment(solver: Any, *, plugins: Sequence[object] | None = None, finish: bool = True) -> Solver:
    """Give a solver branch information."""
    hosts = registry.installed().hosts
    if isinstance(solver, str):
        name, host = solver, registry.look_up("host", solver, hosts)
    elif isinstance(solver, Host):
        name, host = type(solver).__name__, solver
    else:
        raise TypeError(f"Cannot augment {solver!r}.")
    if plugins is None:
        host, plugins = host.for_branches(), branch_plugins()
    return Solver(f"{name}+branch", host, finish=finish).with_plugins(plugins)


def methods() -> dict[str, Solver]:
    """Every method by name."""
    hosts = registry.installed().hosts
    solvers = [Solver(name, host) for name, host in hosts.items()]
    solvers += [
        Solver(f"{name}+branch", host.for_branches(), branch_plugins(), finish=True)
        for name, host in hosts.items()
    ]
    solvers += [Solver(name, *parts) for name, parts in paper_methods(hosts).items()]
    return {solver.name: solver for solver in solvers}


def resolve(method: Any) -> Solver:
    """The solver that a `method=` argument stands for."""
    if isinstance(method, Solver):
        return method
    if isinstance(method, Host):
        return Solver(type(method).__name__, method)
    return registry.look_up("method", method, methods())


def minimize(
    model: Any,
    x0: Any = None,
    *,
    method: Any = "auto",
    bounds: Any = None,
    constraints: Any = (),
    p: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    plugins: Sequence[object] = (),
    callback: Callback | None = None,
) -> Result:
    """Minimise a piecewise-smooth model."""
    options = {**(options or {}), **({} if tol is None else {"tol": tol})}
    solver = resolve(method).with_plugins(plugins)
    return solver(
        model, x0, bounds=bounds, constraints=constraints, p=p, callback=callback, options=options
    )
