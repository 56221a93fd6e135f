"""y[mask], where the mask depends on x. It keeps all of y, and its reductions heed the mask."""

import math
import operator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.tracing.array import Traced, Wrapper, cast, column_of, typed, varies
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.ordering import ascending
from branchinfo.frontends.tracing.refusals import INDEXING, UntraceableError

#: The reductions, with the keywords that they need beside `where`.
_REDUCTIONS: dict[Any, dict[str, float]] = {
    **{function: {} for function in (np.sum, np.prod, np.mean, np.var, np.std, np.any, np.all)},
    **{function: {"initial": -np.inf} for function in (np.max, np.amax)},
    **{function: {"initial": np.inf} for function in (np.min, np.amin)},
}
#: Two masks are the same if their expressions are, down to this depth.
_DEPTH = 4


class Selection(Wrapper):
    """The `values` where the `mask` holds. Both are 1-D. `ddof` is that of `std` and `var`."""

    ndim = 1

    def __init__(self, values: Any, mask: Traced, ddof: int = 0) -> None:
        self.values, self.mask, self.ddof = values, mask, ddof

    size = property(lambda self: self.mask.sum())
    shape = property(lambda self: (self.size,))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not callable(function := getattr(np, name, None)):
            raise AttributeError(f"A selection by a traced mask has no attribute {name!r}.")
        return partial(function, self, **{"ddof": self.ddof} if name in ("std", "var") else {})

    def __len__(self) -> int:
        raise UntraceableError(INDEXING)

    def under(self, mask: Traced) -> Any:
        """The values, which must have been selected by this mask."""
        if not ca.is_equal(column_of(mask).expression, column_of(self.mask).expression, _DEPTH):
            raise UntraceableError(INDEXING)
        return self.values

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if function is operator.setitem:
            array, key, _ = arguments
            return _assign(array, key, self.under(key).reshape(key.shape))
        if function in _REDUCTIONS and len(arguments) == 1:
            keywords = _REDUCTIONS[function] | keywords
            return self.mask.tape.call(function, self.values, where=self.mask, **keywords)
        if function in (np.dot, np.matmul):
            return np.sum(np.multiply(*arguments))
        if function is np.size:
            return self.size
        operands = [v.under(self.mask) if isinstance(v, Selection) else v for v in arguments]
        are_single = all(isinstance(v, Selection) or not np.ndim(v) for v in arguments)
        if (isinstance(function, np.ufunc) or function in (np.clip, np.where)) and are_single:
            return Selection(function(*operands, **keywords), self.mask, self.ddof)
        return super().call(function, arguments, keywords)


class Chosen(Wrapper):
    """The indices at which a 1-D mask holds. They can stand for it, and be counted."""

    ndim = 1

    def __init__(self, mask: Any) -> None:
        if np.ndim(mask) != 1:
            raise UntraceableError(INDEXING)
        self._mask = cast(mask, bool)

    size = property(lambda self: self._mask.sum())
    shape = property(lambda self: (self.size,))

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if function not in (operator.getitem, operator.setitem) or arguments[1] is not self:
            return super().call(function, arguments, keywords)
        return self._mask.tape.call(function, arguments[0], self._mask, *arguments[2:])

    def __index__(self) -> int:
        raise UntraceableError(INDEXING)


handles(np.flatnonzero, role=Role.RESULT)(Chosen)
handles(np.nonzero, role=Role.RESULT)(lambda mask: (Chosen(mask),))


@handles(operator.getitem, role=Role.RESULT)
def selected(array: Any, key: Any, ddof: int = 0) -> Any:
    """array[key], for a key that depends on x."""
    if not (isinstance(key, Traced) and key.dtype == bool and key.shape == array.shape):
        raise UntraceableError(INDEXING)
    array, key = typed(array).ravel(), key.ravel()
    tail = _tail(array, key) if varies(array) else None
    return Selection(array, key, ddof) if tail is None else tail


@handles(operator.setitem, role=Role.MEMORY)
def _assign(array: Traced, key: Any, value: Any) -> None:
    is_mask = isinstance(key, Traced) and key.dtype == bool
    if not is_mask or key.shape != array.shape[: key.ndim]:
        raise UntraceableError(INDEXING)
    value = cast(value, array.dtype)
    key = key.reshape(key.shape + (1,) * (array.ndim - key.ndim))
    array[...] = np.where(key, value.reshape(()) if value.size == 1 else value, array)


def _tail(array: Traced, mask: Traced) -> Traced | None:
    """If the mask compares the array with a quantile of itself, so many of its sorted entries."""
    condition, own = column_of(mask).expression, column_of(array).expression
    if condition.op() not in (ca.OP_LT, ca.OP_LE):
        return None
    sides, is_strict = (condition.dep(0), condition.dep(1)), condition.op() == ca.OP_LT
    for source, quantile, place in array.tape.quantiles:
        for is_below, (entries, limit) in ((True, sides), (False, sides[::-1])):
            pairs = (own, source), (entries, source), (limit, quantile)
            if all(ca.is_equal(*pair, _DEPTH) for pair in pairs):
                split = math.ceil(place) if is_below == is_strict else math.floor(place) + 1
                return ascending(array)[:split] if is_below else ascending(array)[split:]
    return None
