"""Find the hosts, plugins, problems and encoders that installed packages provide."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

import pluggy

from branchinfo.base.errors import PluginError
from branchinfo.hookspecs import PackageHooks, SolveHooks
from branchinfo.host import Host

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Encoder


@dataclass(eq=False)
class Installed:
    """What the entry points gave, by name, and why each `broken` one gave nothing."""

    hosts: dict[str, Host] = field(default_factory=dict)
    plugins: dict[str, Any] = field(default_factory=dict)
    problems: dict[str, Any] = field(default_factory=dict)
    encoders: list[pluggy.HookCaller] = field(default_factory=list)
    broken: dict[str, str] = field(default_factory=dict)

    def add(self, package: object) -> None:
        """Take all that a package provides, or nothing if any of it is wrong."""
        hook = hooks_of([package], PackageHooks)
        hosts, plugins, problems = (
            dict(*provide())
            for provide in (hook.provide_hosts, hook.provide_plugins, hook.provide_problems)
        )
        for name, host in hosts.items():
            if not isinstance(host, Host):
                raise PluginError(f"the host {name!r} is not an instance of branchinfo.Host")
            if name in self.hosts:
                raise PluginError(f"the host name {name!r} is taken")
        self.hosts |= hosts
        self.plugins |= plugins
        self.problems |= problems
        if hook.provide_encoder.get_hookimpls():
            self.encoders.append(hook.provide_encoder)


@functools.cache
def installed() -> Installed:
    """Load the entry points once, ours first. A broken one warns and is left out."""
    found = Installed()
    points = entry_points(group="branchinfo")
    for point in sorted(points, key=lambda point: getattr(point.dist, "name", "") != "branchinfo"):
        try:
            found.add(point.load())
        except Exception as error:
            found.broken[point.name] = (
                f"The branchinfo entry point '{point.name} = {point.value}' is broken and was "
                f"left out: {type(error).__name__}: {error}"
            )
            warnings.warn(found.broken[point.name], stacklevel=2)
    return found


def encoder_for(model: Any) -> Encoder | None:
    """An installed package's encoder for this model, if there is one."""
    for provide in installed().encoders:
        try:
            encoder = provide(model=model)
        except Exception as error:
            name = provide.get_hookimpls()[0].function.__module__
            warnings.warn(f"provide_encoder in {name} failed: {error!r}", stacklevel=2)
        else:
            if encoder is not None:
                return encoder
    return None


def look_up(kind: str, name: str, known: Mapping[str, Any]) -> Any:
    """`known[name]`, or an error that lists the known names and any broken entry points."""
    if name not in known:
        raise ValueError(" ".join([unknown(kind, name, known), *installed().broken.values()]))
    return known[name]


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not known."""
    names = list(known)
    hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(str(name), names, 1))
    return f"Unknown {kind} {name!r}.{hint} Known {kind}s: {', '.join(names)}."


class _Manager(pluggy.PluginManager):
    """Passes over special names, whose inspection would add milliseconds to every solve."""

    def parse_hookimpl_opts(self, plugin: object, name: str) -> Any:
        return None if name.startswith("__") else super().parse_hookimpl_opts(plugin, name)

    def parse_hookspec_opts(self, module_or_class: Any, name: str) -> Any:
        return None if name.startswith("__") else super().parse_hookspec_opts(module_or_class, name)


def hooks_of(plugins: Iterable[object], specs: type = SolveHooks) -> pluggy.HookRelay:
    """A new plugin manager's hooks, with every plugin checked against the specifications."""
    manager = _Manager("branchinfo")
    manager.add_hookspecs(specs)
    known = [name for name in vars(specs) if not name.startswith("_")]
    for plugin in plugins:
        label = getattr(plugin, "__name__", type(plugin).__name__)
        if isinstance(plugin, type):
            raise PluginError(f"The plugin {label} is a class; pass an instance, {label}().")
        try:
            manager.register(plugin, f"{label}@{id(plugin):x}")
        except (pluggy.PluginValidationError, ValueError) as error:
            raise PluginError(f"The plugin {label} cannot be used: {error}") from error
        names = [caller.name for caller in manager.get_hookcallers(plugin) or ()]
        if not names:
            raise PluginError(
                f"The plugin {label} implements no hook. Mark its hooks with @branchinfo.hookimpl."
            )
        for name in names:
            if name not in known:
                raise PluginError(f"In the plugin {label}: {unknown('hook', name, known)}")
    return manager.hook
