"""The user's own Series and DataFrames, as a trace sees them.

pandas leaves its operators to a traced operand, but not `dot` and its other methods. So the copy of
the function gets copies of a subclass, which hands those over too and can hold traced columns.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from branchinfo.frontends.tracing.array import Traced, varies
from branchinfo.frontends.tracing.labelled import FLEXIBLE, Labelled, flexible
from branchinfo.frontends.tracing.stand_ins import as_data


def data_table(table: Any) -> Any:
    """A copy of a Series or a DataFrame."""
    series, frame = _classes()
    return (series if table.ndim == 1 else frame)(table, copy=True)


def _is_traced(value: Any) -> bool:
    return isinstance(value, Labelled) or (isinstance(value, Traced) and varies(value))


def _handing_over(name: str, traced: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Any, other: Any, *arguments: Any, **keywords: Any) -> Any:
        if _is_traced(other):
            return traced(self, other, *arguments, **keywords)
        return getattr(super(_Data, self), name)(other, *arguments, **keywords)

    return method


def _flexible(ufunc: np.ufunc, table: Any, other: Any, axis: Any = None) -> Labelled:
    return flexible(other.tape, ufunc, table, other, axis=axis)


class _Data:
    """What both subclasses have."""

    dot = _handing_over("dot", lambda table, other: other.tape.call(np.matmul, table, other))
    vars().update(
        {name: _handing_over(name, functools.partial(_flexible, f)) for name, f in FLEXIBLE.items()}
    )
    values = property(lambda self: as_data(super().values))  # type: ignore[misc]

    def to_numpy(self, *arguments: Any, **keywords: Any) -> Any:
        return as_data(super().to_numpy(*arguments, **keywords))  # type: ignore[misc]


@functools.cache
def _classes() -> tuple[type, type]:
    import pandas as pd

    class Series(_Data, pd.Series):
        _constructor = property(lambda self: Series)
        _constructor_expanddim = property(lambda self: Frame)
        __getitem__ = _handing_over(
            "__getitem__",
            lambda data, mask: Labelled.of(mask.tape, data, data.values, data.notna())[mask],
        )

    class Frame(_Data, pd.DataFrame):
        """A traced column is kept aside. The frame itself holds NaN in its place."""

        _constructor = property(lambda self: Frame)
        _constructor_sliced = property(lambda self: Series)

        def __setitem__(self, key: Any, value: Any) -> None:
            aside = self.__dict__.setdefault("_traced", {})
            if isinstance(value, Traced) and varies(value):
                value = Labelled.of(
                    value.tape, pd.Series(index=self.index), np.broadcast_to(value, len(self))
                )
            if isinstance(value, Labelled):
                aside[key] = value.reindex(self.index)
                value = np.nan
            elif isinstance(key, str):
                aside.pop(key, None)
            super().__setitem__(key, value)

        def __getitem__(self, key: Any) -> Any:
            aside = vars(self).get("_traced", {})
            return aside[key] if isinstance(key, str) and key in aside else super().__getitem__(key)

    return Series, Frame
