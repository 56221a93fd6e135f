"""Run a call on real arrays in place of traced ones, to learn what NumPy does with it.

A handler computes in real numbers. Which dtype the result has, how it lies in memory and whether
it is a view are not imitated: the call is rehearsed on arrays of ones, and NumPy's answer is
copied. Later operations depend on all three, as `+` is `or` for booleans, and `ravel` gives a
view of some layouts and a copy of others.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from branchinfo.frontends.tracing.array import (
    FLOAT,
    Traced,
    cast,
    held_as,
    numbers_of,
    plain,
    replaced,
    traced_in,
    typed,
    varies,
)
from branchinfo.frontends.tracing.handlers import HANDLERS
from branchinfo.frontends.tracing.refusals import UntraceableError, refusal, require_real

Arguments = tuple[Any, ...]
Keywords = dict[str, Any]

#: With an integer dtype these truncate on the way, which their handlers do not.
_DIVIDING = (np.mean, np.var, np.std, np.reciprocal)


def _apply(function: Any, arguments: Arguments, keywords: Keywords, convert: Any) -> Any:
    return function(*map(convert, arguments), **{k: convert(v) for k, v in keywords.items()})


def _is_view(result: Any, arrays: list[Any]) -> bool:
    return isinstance(result, np.ndarray) and any(np.may_share_memory(result, a) for a in arrays)


def _as_view(function: Any, arguments: Arguments, keywords: Keywords) -> Traced:
    """The result of a call that turned out to give a view of its traced argument."""
    source = next(traced_in((arguments, tuple(keywords.values()))))
    convert = partial(replaced, replace=lambda a: a.numbers if a is source else a.constants())
    return source.like(_apply(function, arguments, keywords, convert))


def call_on_constants(function: Any, arguments: Arguments, keywords: Keywords) -> Any:
    """Let NumPy work on copies of the values, and carry over what it did to their memory."""
    copies: dict[int, tuple[Traced, Any]] = {}

    def copy_of(traced: Traced) -> Any:
        return copies.setdefault(id(traced), (traced, traced.constants()))[1]

    result = _apply(function, arguments, keywords, partial(replaced, replace=copy_of))
    is_view = _is_view(result, [copy for _, copy in copies.values()])
    if result is None or is_view or "out" in keywords:
        # All are compared before any is written, as they may be views of each other.
        changed = [
            (a, copy) for a, copy in copies.values() if copy.tobytes() != a.constants().tobytes()
        ]
        for traced, copy in changed:
            traced[...] = copy
    for traced, copy in copies.values():
        if result is copy:
            return traced
    if is_view and type(result) is np.ndarray:
        return _as_view(function, arguments, keywords)
    if is_view:  # A masked array or a matrix can be a view of the copy only.
        result.flags.writeable = False
    return result


def call_on_objects(function: Any, arguments: Arguments, keywords: Keywords) -> Any:
    """Trace entry by entry, which works for a function that NumPy writes in plain arithmetic."""
    objects = [np.asarray(value) if isinstance(value, Traced) else value for value in arguments]
    try:
        result = function.__wrapped__(*objects, **keywords)  # the code behind the dispatch
    except (TypeError, ValueError, AttributeError):
        result = None
    if not varies(result):
        raise refusal(getattr(function, "__name__", repr(function)))
    if _is_view(result, [o for o, a in zip(objects, arguments, strict=True) if o is not a]):
        return _as_view(function, arguments, keywords)
    return type(result)(map(typed, result)) if type(result) in (list, tuple) else typed(result)


def call_rehearsed(function: Any, arguments: Arguments, keywords: Keywords) -> Any:
    """Call a function's handler, and give its values the form of NumPy's own result."""
    is_ufunc = isinstance(function, np.ufunc)
    made = []

    def ones_for(value: Any) -> Any:
        if isinstance(value, Traced):
            made.append(_ones_like(value))
            return made[-1]
        if type(value) in (list, tuple):
            return type(value)(map(ones_for, value))
        if sparse.issparse(value):
            return typed(value)
        is_foreign = hasattr(value, "__array__") and not isinstance(value, (np.generic, type))
        return ones_for(typed(value)) if varies(value) else typed(value) if is_foreign else value

    if is_ufunc and keywords.pop("where", True) is not True:
        raise UntraceableError("With `where`, give `out` too: the other entries have no value.")
    if function in (np.matmul, np.dot) and any(map(sparse.issparse, arguments)):
        return HANDLERS[function].run(*arguments, **keywords)  # SciPy's product, not NumPy's
    model = _apply(function, arguments, keywords, ones_for)
    if not is_ufunc and _is_view(model, made):
        return _as_view(function, arguments, keywords)
    if keywords:
        arguments = _in_dtype(function, arguments, keywords.pop("dtype", None))
        if keywords.get("initial") is not None:
            keywords["initial"] = cast(keywords["initial"], model.dtype)
        for name in ("casting", "order", "subok"):  # The rehearsal has shown what they do.
            keywords.pop(name, None)
    if function in _DIVIDING and model.dtype.kind != "f":
        raise UntraceableError(f"{function.__name__} can be traced for floats only.")
    run = HANDLERS[function].run if varies((arguments, tuple(keywords.values()))) else function
    return _modelled_on(model, run(*arguments, **keywords))


def _ones_like(value: Traced) -> Any:
    if value.is_constant:
        return value.constants()
    if value.is_scalar:
        return value.dtype.type(1).item() if value.is_python else value.dtype.type(1)
    return np.asarray(value.numbers == value.numbers, value.dtype)


def _in_dtype(function: Any, arguments: Arguments, dtype: Any) -> Arguments:
    """The arguments as a call with `dtype=` sees them."""
    require_real(dtype)
    if dtype is None or np.dtype(dtype).kind == "O" or np.dtype(dtype) == FLOAT:
        return arguments
    if isinstance(function, np.ufunc) and "dd->?" in function.types:
        return arguments  # A comparison's dtype is only that of its result.

    def convert(value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return list(map(convert, value))
        return value if isinstance(value, str) else cast(value, dtype)

    takes_several = isinstance(function, np.ufunc) or function.__name__ in ("einsum", "outer")
    count = len(arguments) if takes_several else 1
    return (*map(convert, arguments[:count]), *arguments[count:])


def _modelled_on(model: Any, result: Any) -> Any:
    """A handler's values in a new array with the rehearsal's dtype and layout."""
    is_array = isinstance(model, np.ndarray)
    dtype = model.dtype if is_array else np.result_type(model)
    require_real(dtype)
    if not isinstance(result, Traced):
        values = np.empty_like(model)
        values[...] = plain(result)
        return values if is_array else values[()]
    if result.shape != np.shape(model):
        raise UntraceableError("This function cannot be traced for arrays of these shapes.")
    if result.dtype != dtype:
        result = held_as(result, dtype)
    if not is_array:
        return result.constants()[()] if result.is_constant else result.like(result.numbers[()])
    numbers = np.empty_like(model, np.intp)
    numbers[...] = numbers_of(result, result.tape)
    return result.like(numbers)
