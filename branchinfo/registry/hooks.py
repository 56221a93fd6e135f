"""Register plugins with pluggy, and check them against the hooks' specifications."""

from collections.abc import Iterable
from typing import Any

import pluggy

from branchinfo.base.errors import PluginError
from branchinfo.hookspecs import SolveHooks
from branchinfo.registry.names import unknown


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
