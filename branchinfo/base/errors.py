"""The errors that branchinfo raises."""

import importlib
from types import ModuleType


class ModelError(ValueError):
    """The model, or the data given with it, cannot be used.

    Examples
    --------
    >>> import branchinfo as bi
    >>> try:
    ...     bi.minimize(lambda x: abs(x[0]), [1.0], bounds=[(2, 1)])
    ... except bi.ModelError:
    ...     print("the bounds cross")
    the bounds cross
    """


class PluginError(ValueError):
    """A plugin, a host or another package's solver breaks its contract.

    Examples
    --------
    >>> import branchinfo as bi
    >>> try:
    ...     bi.augment("gs", plugins=[object()])
    ... except bi.PluginError as error:
    ...     print(str(error).partition(".")[0])
    The plugin object implements no hook
    """


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'In the branchinfo checkout, run: pip install ".[{extra}]"'
        ) from error
