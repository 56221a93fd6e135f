"""Functions that only move entries. NumPy applies them to the entries' numbers."""

from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from branchinfo.frontends.tracing.array import (
    Traced,
    cast,
    numbers_of,
    operand,
    plain,
    tape_of,
    typed,
    varies,
)
from branchinfo.frontends.tracing.buffers import traced_copy
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import UntraceableError, require_real

#: Some of these are new in NumPy 2.
_OF_ONE_ARRAY = """
    reshape ravel transpose matrix_transpose swapaxes moveaxis rollaxis squeeze expand_dims
    broadcast_to copy flip fliplr flipud roll rot90 tile repeat take take_along_axis delete
    diagonal resize split array_split hsplit vsplit dsplit unstack real
"""
_OF_A_SEQUENCE = "concatenate stack hstack vstack dstack column_stack"
_FILLING_WITH_ZEROS = "diag diagflat tril triu"


def _traced(a: Any) -> Any:
    """An argument as `typed` gives it, but a traced array of constants stays itself."""
    return a if isinstance(a, Traced) else typed(a)


def _moved(function: Any, a: Any, *arguments: Any, **keywords: Any) -> Any:
    if varies((arguments, tuple(keywords.values()))):
        raise UntraceableError(f"Only the first argument of {function.__name__} may depend on x.")
    a = _traced(a)
    numbers = function(a.numbers, *plain(arguments), **{k: plain(v) for k, v in keywords.items()})
    if isinstance(numbers, list | tuple):
        return type(numbers)(map(a.like, numbers))
    return a if numbers is a.numbers else a.like(numbers)


def _each_moved(function: Any, *arrays: Any) -> Any:
    results = [
        _moved(function, a) if isinstance(a, Traced) else function(a) for a in map(_traced, arrays)
    ]
    return results[0] if len(results) == 1 else tuple(results)


def _joined(function: Any, arrays: Any, *arguments: Any, **keywords: Any) -> Traced:
    tape = tape_of(arrays)
    return Traced(tape, function([numbers_of(a, tape) for a in arrays], *arguments, **keywords))


def _filled(function: Any, a: Any, *arguments: Any, **keywords: Any) -> Traced:
    a = operand(a)
    zero = numbers_of(0.0, a.tape)
    return Traced(a.tape, function(a.numbers - zero, *arguments, **keywords) + zero)


for _names, _handler, _role in (
    (_OF_ONE_ARRAY, _moved, Role.MEMORY),
    ("atleast_1d atleast_2d atleast_3d", _each_moved, Role.MEMORY),
    (_OF_A_SEQUENCE, _joined, Role.VALUES),
    (_FILLING_WITH_ZEROS, _filled, Role.VALUES),
):
    for _function in filter(None, map(vars(np).get, _names.split())):
        handles(_function, role=_role)(partial(_handler, _function))
handles(sliding_window_view, role=Role.MEMORY)(partial(_moved, sliding_window_view))


@handles(np.array, role=Role.MEMORY)
def _array(
    a: Any,
    dtype: Any = None,
    *,
    copy: bool | None = True,
    order: Any = "K",
    subok: bool = False,
    ndmin: int = 0,
) -> Any:
    a = _traced(a)
    a = a.reshape(1).reshape(()) if a.is_scalar else a
    a = a.astype(a.dtype if dtype is None else dtype, order or "K", copy=copy)
    return a if a.ndim >= ndmin else a[(None,) * (ndmin - a.ndim)]


@handles(np.asarray, np.asanyarray, role=Role.MEMORY)
def _asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None) -> Any:
    return _array(a, dtype, copy=copy, order=order)


for _function, _order in ((np.ascontiguousarray, "C"), (np.asfortranarray, "F")):
    handles(_function, role=Role.MEMORY)(partial(_array, copy=None, order=_order, ndmin=1))
if hasattr(np, "astype"):
    handles(np.astype, role=Role.MEMORY)(Traced.astype)


@handles(np.broadcast_arrays, role=Role.MEMORY)
def _broadcast_arrays(*arrays: Any) -> list[Any]:
    arrays = tuple(map(_traced, arrays))
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    return [a if a.shape == shape else np.broadcast_to(a, shape) for a in arrays]


@handles(np.block)
def _block(arrays: Any) -> Traced:
    def nested(part: Any) -> Any:
        return list(map(nested, part)) if isinstance(part, list) else numbers_of(part, tape)

    tape = tape_of(arrays)
    return Traced(tape, np.block(nested(arrays)))


@handles(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Traced:
    return _joined(np.concatenate, [arr, values], axis)


@handles(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Traced:
    tape = tape_of(arr, values)
    added = numbers_of(cast(values, typed(arr).dtype), tape)
    return Traced(tape, np.insert(numbers_of(arr, tape), plain(obj), added, axis))


@handles(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Traced:
    if mode in ("edge", "reflect", "symmetric", "wrap"):
        return _moved(np.pad, array, pad_width, mode)
    if mode != "constant":
        raise UntraceableError(f"np.pad cannot be traced in the mode {mode!r}.")
    tape = tape_of(array, constant_values)
    fill = numbers_of(cast(constant_values, typed(array).dtype), tape)
    return Traced(tape, np.pad(numbers_of(array, tape), pad_width, constant_values=fill))


@handles(np.full, role=Role.RESULT)
def _full(shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C") -> Traced:
    dtype = typed(fill_value).dtype if dtype is None else dtype
    array = traced_copy(np.zeros(shape, dtype, order), tape_of(fill_value))
    array[...] = fill_value
    return array


@handles(np.full_like, role=Role.RESULT)
def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, *arguments: Any, **keywords: Any
) -> Traced:
    tape, a = tape_of(a, fill_value), typed(a)
    dtype = np.dtype(a.dtype if dtype is None else dtype)
    require_real(dtype)
    zeros = np.zeros_like(
        a.numbers if varies(a) else a, float if dtype.kind == "O" else dtype, *arguments, **keywords
    )
    array = traced_copy(zeros, tape)
    array[...] = fill_value
    return array


def _constant_like(fill_value: float, a: Any, *arguments: Any, **keywords: Any) -> Traced:
    return _full_like(a, fill_value, *arguments, **keywords)


def _ask(question: Any, a: Any, *arguments: Any, **keywords: Any) -> Any:
    """A question that has the same answer for the entries' numbers."""
    return question(typed(a).numbers, *arguments, **keywords)


handles(np.zeros_like, np.empty_like, role=Role.RESULT)(partial(_constant_like, 0.0))
handles(np.ones_like, role=Role.RESULT)(partial(_constant_like, 1.0))
for _question in (np.shape, np.ndim, np.size, np.isscalar, np.iscomplexobj, np.isrealobj):
    handles(_question, role=Role.RESULT)(partial(_ask, _question))
