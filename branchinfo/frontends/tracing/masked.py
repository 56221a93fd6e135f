"""Arithmetic with NumPy's masked arrays. The mask is data: it may not depend on x."""

from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from branchinfo.frontends.tracing.array import Traced, column_of, plain, tape_of, typed, varies
from branchinfo.frontends.tracing.buffers import traced_copy
from branchinfo.frontends.tracing.refusals import MASKING, UntraceableError
from branchinfo.frontends.tracing.tape import DEFINED

_DIVISIONS = (np.divide, np.floor_divide, np.remainder, np.fmod)
#: NumPy masks the results of these wherever an operand is outside their domain.
_PARTIAL = (
    np.sqrt,
    np.log,
    np.log2,
    np.log10,
    np.power,
    np.arcsin,
    np.arccos,
    np.arccosh,
    np.arctanh,
)
#: Reductions that skip masked entries, with the keywords that they need beside `where`.
_REDUCTIONS: dict[Any, dict[str, float]] = {
    **{function: {} for function in (np.sum, np.prod, np.mean, np.var, np.std, np.any, np.all)},
    **{function: {"initial": -np.inf} for function in (np.max, np.amax)},
    **{function: {"initial": np.inf} for function in (np.min, np.amin)},
}
_MOVES = (np.ravel, np.reshape, np.transpose, np.squeeze)


class Masked(NDArrayOperatorsMixin):
    """A traced array with masked entries, which hold zeros. It cannot be changed in place."""

    __array_priority__ = 2 * Traced.__array_priority__

    def __init__(self, values: Traced, mask: np.ndarray) -> None:
        self._values, self._mask = values, mask  # np.ma.getmask reads `_mask`.

    mask = property(lambda self: self._mask)
    shape = property(lambda self: self._mask.shape)
    ndim = property(lambda self: self._mask.ndim)
    size = property(lambda self: self._mask.size)
    T = property(lambda self: Masked(self._values.T, self._mask.T))

    def __len__(self) -> int:
        return len(self._mask)

    def __getitem__(self, key: Any) -> Any:
        return _masked(self._values[key], self._mask[plain(key)])

    def __bool__(self) -> NoReturn:
        raise UntraceableError(MASKING)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NoReturn:
        raise UntraceableError(MASKING)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        return call_masked(ufunc if method == "__call__" else None, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return call_masked(function, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(getattr(np, name, None)):
            raise AttributeError(f"A traced masked array has no attribute {name!r}.")
        return partial(call_masked, getattr(np, name), self)

    def reshape(self, *shape: Any) -> "Masked":
        return Masked(self._values.reshape(*shape), self._mask.reshape(*shape))

    def count(self, axis: Any = None) -> Any:
        return (~self._mask).sum(axis)

    def compressed(self) -> Any:
        return self._values[~self._mask]

    def filled(self, fill_value: Any) -> Traced:
        values = self._values.copy()
        values[self._mask] = fill_value
        return values


def has_mask(value: Any) -> bool:
    """Whether a value is a masked array in which some entry is masked."""
    return isinstance(value, (Masked, np.ma.MaskedArray)) and bool(np.ma.getmask(value).any())


def call_masked(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a NumPy function, one of whose arguments has masked entries."""
    if isinstance(function, np.ufunc) and function.signature is None and not keywords:
        return _entrywise(function, arguments)
    if not arguments or not has_mask(arguments[0]) or keywords.get("out") is not None:
        raise UntraceableError(MASKING)
    values = _values_of(arguments[0])
    mask = arguments[0].mask
    rest = arguments[1:]
    if function in _MOVES:
        return _masked(*(function(part, *rest, **keywords) for part in (values, mask)))
    if function not in _REDUCTIONS or len(rest) > 1:
        raise UntraceableError(MASKING)
    axis = rest[0] if rest else keywords.pop("axis", None)
    empty = mask.all(axis, keepdims=keywords.get("keepdims", False))
    if empty.ndim == 0:
        return np.ma.masked if empty else function(values[~mask], **keywords)
    # A row with no entry is reduced as if it had them all, which keeps it finite, and then masked.
    where = ~mask | mask.all(axis, keepdims=True)
    return _masked(function(values, axis, where=where, **_REDUCTIONS[function], **keywords), empty)


def call_ma(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a function of `numpy.ma`, which does not hand its calls over."""
    name = function.__name__
    if not any(isinstance(value, Masked) for value in arguments):
        return function(*arguments, **keywords)
    if name in ("count", "compressed", "filled"):
        return getattr(Masked, name)(*arguments, **keywords)
    return call_masked(getattr(np, name, None), *arguments, **keywords)


def _values_of(value: Any) -> Any:
    if isinstance(value, Masked):
        return value._values
    return typed(value.data if isinstance(value, np.ma.MaskedArray) else value)


def _masked(values: Any, mask: Any) -> Any:
    if not mask.any():
        return values
    if mask.ndim == 0:
        return np.ma.masked
    return Masked(values, mask) if varies(values) else np.ma.array(plain(values), mask=mask)


def _entrywise(ufunc: np.ufunc, arguments: tuple[Any, ...]) -> Any:
    """Compute only the entries that are not masked, as the others often hold NaN."""
    operands = list(map(_values_of, arguments))
    mask = np.zeros(np.broadcast_shapes(*(value.shape for value in operands)), bool)
    for argument in arguments:
        mask |= np.ma.getmask(argument)
    if ufunc in _DIVISIONS and not varies(operands[1]):
        mask |= operands[1] == 0
    kept = ufunc(*(np.broadcast_to(value, mask.shape)[~mask] for value in operands))
    if ufunc in _PARTIAL and varies(kept) and not column_of(kept).facts & DEFINED:
        raise UntraceableError(f"{ufunc.__name__} would mask entries that depend on x. {MASKING}")
    values = traced_copy(np.zeros(mask.shape, kept.dtype), tape_of(operands))
    values[~mask] = kept
    return _masked(values, mask)
