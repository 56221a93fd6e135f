"""Find the hosts, plugins, problems and encoders that installed packages provide."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from typing import Any

import pluggy

from branchinfo.base.encoder import Encoder
from branchinfo.base.errors import PluginError
from branchinfo.hookspecs import PackageHooks
from branchinfo.host import Host
from branchinfo.registry.hooks import hooks_of
from branchinfo.registry.names import unknown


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
