"""One NumPy call with traced arguments: choose how to carry it out, and honour `out`."""

import inspect
from functools import cache
from typing import Any

import numpy as np

from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.tracing.array import (
    FLOAT,
    Traced,
    Wrapper,
    cast,
    typed,
    varies,
)
from branchinfo.frontends.tracing.buffers import Adoption, Rebindings, traced_copy
from branchinfo.frontends.tracing.complex_numbers import call_complex, is_complex
from branchinfo.frontends.tracing.forks import Forks
from branchinfo.frontends.tracing.handlers import HANDLERS, Role
from branchinfo.frontends.tracing.labelled import call_labelled
from branchinfo.frontends.tracing.masked import call_masked, has_mask
from branchinfo.frontends.tracing.namespace import is_table
from branchinfo.frontends.tracing.refusals import UntraceableError, refusal
from branchinfo.frontends.tracing.rehearsal import (
    Arguments,
    Keywords,
    call_on_constants,
    call_on_objects,
    call_rehearsed,
)
from branchinfo.frontends.tracing.tape import Tape

#: The parameters of compiled functions and of ufuncs' methods, as NumPy 1.26 does not tell them.
_PARAMETERS = {
    "dot": "a b out",
    "concatenate": "arrays axis out",
    "reduce": "array axis dtype out keepdims initial where",
    "accumulate": "array axis dtype out",
}
#: The commonest ufuncs in a loop over entries, and what they give for doubles.
_SCALAR_DTYPES = {
    ufunc: ufunc.resolve_dtypes((FLOAT,) * ufunc.nin + (None,))[-1]
    for ufunc in (
        np.add,
        np.subtract,
        np.multiply,
        np.divide,
        np.power,
        np.negative,
        np.absolute,
        np.maximum,
        np.minimum,
        np.fmax,
        np.fmin,
        np.less,
        np.less_equal,
    )
}


class Calls:
    """Carries out the calls of one trace. With `adopting`, every array that they make is traced."""

    def __init__(self, adopting: bool, forks: Forks, places: Places) -> None:
        self.tape = Tape(self.call, forks.decide, places)
        self.adoption = Adoption(self.tape) if adopting else None
        self.rebindings = Rebindings(places)

    def call(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        """Call a NumPy function on arguments that may be traced."""
        if not keywords and _is_scalar_arithmetic(function, arguments):
            result = HANDLERS[function].run(*arguments)
            return Traced(result.tape, result.numbers, _SCALAR_DTYPES[function])
        function = np.nonzero if function is np.where and len(arguments) == 1 else function
        for value in (*arguments, *keywords.values()):
            if isinstance(value, Wrapper):
                return value.call(function, arguments, keywords)
        if any(map(is_complex, arguments)) and varies(arguments):
            return call_complex(function, arguments, keywords)
        if isinstance(function, np.ufunc) and any(map(is_table, arguments)):
            return call_labelled(self.tape, function, arguments, keywords)
        first, names = _optional_parameters(function)
        if names and len(arguments) > first:
            keywords |= zip(names, arguments[first:], strict=False)
            arguments = arguments[:first]
        values, handler = (*arguments, *keywords.values()), HANDLERS.get(function)
        on_memory = handler and handler.role is Role.MEMORY and isinstance(values[0], Traced)
        if not on_memory and not varies(values):
            return self.adopted(call_on_constants(function, arguments, keywords), values)
        if any(map(has_mask, values)):
            return call_masked(function, *arguments, **keywords)
        if (out := keywords.pop("out", None)) is not None:
            return self._call_into(out, function, arguments, keywords)
        if handler is None:
            return call_on_objects(function, arguments, keywords)
        if handler.role is Role.VALUES:
            return self.adopted(call_rehearsed(function, arguments, keywords), values)
        return handler.run(*arguments, **keywords)

    def adopted(self, result: Any, arguments: Arguments) -> Any:
        """A function's result as the traced code is to see it."""
        return self.adoption.adopt_result(result, arguments) if self.adoption else result

    def _call_into(self, out: Any, function: Any, arguments: Arguments, keywords: Keywords) -> Any:
        if isinstance(out, tuple):
            if len(out) > 1:
                raise refusal(function.__name__)
            (out,) = out
        is_entrywise = isinstance(function, np.ufunc) or function is np.clip
        where = keywords.pop("where", True) if is_entrywise else True
        chosen: Any = ...
        if where is not True and not varies(where):
            # Only these entries are computed: the others are often not finite, nor their slopes.
            chosen = np.broadcast_to(cast(where, bool), out.shape)
            where = True
            arguments = tuple(
                np.broadcast_to(typed(a), out.shape)[chosen]
                if a is not None and typed(a).ndim
                else a
                for a in arguments
            )
        result = typed(self.call(function, *arguments, **keywords))
        fits = result.shape == out.shape and np.can_cast(result.dtype, out.dtype, "same_kind")
        if not is_entrywise and not fits:
            raise UntraceableError(
                f"This call needs an `out` of dtype {result.dtype} and shape {result.shape}."
            )
        if where is not True:
            result = self.call(np.where, where, cast(result, out.dtype), out)
        if isinstance(out, np.ndarray) and varies(result):
            if out.dtype == object:
                result = np.asarray(result)
            else:
                self.rebindings.expect_freed(out)
                out = traced_copy(out, self.tape)
        out[chosen] = result
        return out


def _is_scalar_arithmetic(function: Any, arguments: Arguments) -> bool:
    """Whether a call needs no rehearsal, as its operands are doubles or Python's numbers."""
    if function not in _SCALAR_DTYPES or len(arguments) != function.nin:
        return False
    traced = [a for a in arguments if type(a) not in (float, int, np.float64)]
    return bool(traced) and all(
        type(a) is Traced and a.is_scalar and a.dtype == FLOAT and not a.is_constant for a in traced
    )


@cache
def _optional_parameters(function: Any) -> tuple[int, list[str]]:
    """Where a function's `dtype` or `out` may come by position, and the names from there on."""
    if isinstance(function, np.ufunc):
        return function.nin, ["out"] * (function.nout == 1)
    names = _PARAMETERS.get(function.__name__, "").split()
    if not names:
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:
            return 0, []
        names = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if "out" not in names:
        return 0, []
    first = min(names.index(name) for name in ("dtype", "out") if name in names)
    return first, names[first:]
