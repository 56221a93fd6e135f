"""Functions that only move entries. NumPy applies them to the entries' numbers."""

from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from branchinfo.frontends.tracing.array import (
    HANDLERS,
    Traced,
    handles,
    numbers_of,
    operand,
    tape_of,
    varies,
)
from branchinfo.frontends.tracing.refusals import UntraceableError

_OF_ONE_ARRAY = """
    reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to copy flip fliplr
    flipud roll rot90 tile repeat take take_along_axis delete diagonal resize split array_split
    hsplit vsplit atleast_1d atleast_2d ascontiguousarray
"""
_OF_A_SEQUENCE = "concatenate stack hstack vstack dstack column_stack"
_FILLING_WITH_ZEROS = "diag diagflat tril triu"


def _moved(function: Any, a: Any, *arguments: Any, **keywords: Any) -> Any:
    if varies((arguments, tuple(keywords.values()))):
        raise UntraceableError(f"Only the first argument of {function.__name__} may depend on x.")
    a = operand(a)
    numbers = function(a.numbers, *arguments, **keywords)
    if isinstance(numbers, list):
        return [Traced(a.tape, part) for part in numbers]
    return Traced(a.tape, numbers)


def _joined(function: Any, arrays: Any, *arguments: Any, **keywords: Any) -> Traced:
    tape = tape_of(arrays)
    return Traced(tape, function([numbers_of(a, tape) for a in arrays], *arguments, **keywords))


def _filled(function: Any, a: Any, *arguments: Any, **keywords: Any) -> Traced:
    a = operand(a)
    zero = numbers_of(0.0, a.tape)
    return Traced(a.tape, function(a.numbers - zero, *arguments, **keywords) + zero)


for _names, _handler in (
    (_OF_ONE_ARRAY, _moved),
    (_OF_A_SEQUENCE, _joined),
    (_FILLING_WITH_ZEROS, _filled),
):
    HANDLERS.update({(f := getattr(np, name)): partial(_handler, f) for name in _names.split()})
HANDLERS[sliding_window_view] = partial(_moved, sliding_window_view)


@handles(np.array)
def _array(a: Any, dtype: Any = float, *, copy: Any = True, ndmin: int = 0) -> Traced:
    a = operand(a).astype(dtype)
    return Traced(a.tape, np.array(a.numbers, ndmin=ndmin))


@handles(np.asarray, np.asanyarray)
def _asarray(a: Any, dtype: Any = float) -> Any:
    return operand(a).astype(dtype, copy=False)


@handles(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Any) -> list[Traced]:
    tape = tape_of(arrays)
    return [
        Traced(tape, part) for part in np.broadcast_arrays(*(numbers_of(a, tape) for a in arrays))
    ]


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
    return Traced(tape, np.insert(numbers_of(arr, tape), obj, numbers_of(values, tape), axis))


@handles(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Traced:
    if mode in ("edge", "reflect", "symmetric", "wrap"):
        return _moved(np.pad, array, pad_width, mode)
    if mode != "constant":
        raise UntraceableError(f"np.pad cannot be traced in the mode {mode!r}.")
    tape = tape_of(array, constant_values)
    fill = numbers_of(constant_values, tape)
    return Traced(tape, np.pad(numbers_of(array, tape), pad_width, constant_values=fill))


@handles(np.full)
def _full(shape: Any, fill_value: Any) -> Traced:
    return _moved(np.broadcast_to, fill_value, shape).copy()


@handles(np.full_like)
def _full_like(a: Any, fill_value: Any, *, shape: Any = None) -> Traced:
    tape = tape_of(a, fill_value)
    shape = operand(a).shape if shape is None else shape
    return Traced(tape, np.full(shape, numbers_of(fill_value, tape)))


HANDLERS[np.zeros_like] = HANDLERS[np.empty_like] = partial(_full_like, fill_value=0.0)
HANDLERS[np.ones_like] = partial(_full_like, fill_value=1.0)
HANDLERS[np.isscalar] = lambda a: isinstance(a, Traced) and a.ndim == 0
for _question in (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj):
    HANDLERS[_question] = partial(lambda ask, a, *axis: ask(operand(a).numbers, *axis), _question)
