"""`Traced`, which stands in for an array, and the table of the NumPy functions that take one."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.arrays import Indices
from branchinfo.frontends.tracing.refusals import (
    BRANCHING,
    CONVERSION,
    INDEXING,
    UntraceableError,
    refusal,
    require_real,
)
from branchinfo.frontends.tracing.tape import BOOLEAN, Column, Tape, constant_column

#: By NumPy or SciPy function: what to call in its place, with the same arguments.
HANDLERS: dict[Any, Callable[..., Any]] = {}


def handles(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Enter the decorated function in `HANDLERS`."""

    def enter(handler: Callable[..., Any]) -> Callable[..., Any]:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return enter


def call(function: Any, *arguments: Any, out: Any = None, **keywords: Any) -> Any:
    """Call a NumPy function on arguments that may be traced."""
    if not varies(arguments) and not varies(tuple(keywords.values())):
        result = _call_on_numbers(function, arguments, keywords)
    elif function in HANDLERS:
        require_real(keywords.pop("dtype", None))
        result = HANDLERS[function](*arguments, **keywords)
    else:
        result = _call_on_objects(function, arguments, keywords)
    for target in out if isinstance(out, tuple) else [out]:
        # An array of floats cannot hold a traced result, but `a += x` still rebinds the name.
        if isinstance(target, Traced) or (target is not None and not varies(result)):
            target[...] = result
            return target
    return result


def _call_on_numbers(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    plain = _plain(arguments)
    result = function(*plain, **{name: _plain(value) for name, value in keywords.items()})
    if result is None and arguments and isinstance(arguments[0], Traced):
        arguments[0][...] = plain[0]  # It worked in place, as np.fill_diagonal does.
    return result


def _call_on_objects(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Trace entry by entry, which works for a function that NumPy writes in plain arithmetic."""
    objects = [np.asarray(value) if isinstance(value, Traced) else value for value in arguments]
    try:
        result = function.__wrapped__(*objects, **keywords)  # the code behind the dispatch
    except (TypeError, ValueError, AttributeError):
        result = None
    if not varies(result):
        raise refusal(getattr(function, "__name__", repr(function)))
    return type(result)(map(operand, result)) if type(result) in (list, tuple) else operand(result)


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.tape.constants(value.numbers) if isinstance(value, Traced) else value


def traced_in(value: Any) -> Iterator["Traced"]:
    """The traced arrays in a value, however deep in lists and object arrays."""
    if isinstance(value, Traced):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from traced_in(item)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from traced_in(value.tolist())


def varies(value: Any) -> bool:
    """Whether anything in a value depends on x."""
    return any(not traced.is_constant for traced in traced_in(value))


def tape_of(*values: Any) -> Tape:
    """The tape of the first traced array among the values."""
    return next(traced_in(values)).tape


def operand(value: Any) -> Any:
    """A value as a `Traced` if it depends on x, and as an array of real numbers if not."""
    if isinstance(value, Traced):
        return _plain(value) if value.is_constant else value
    if varies(value):
        return Traced(tape := tape_of(value), numbers_of(value, tape))
    if isinstance(value, ca.SX | ca.MX):
        raise UntraceableError("A CasADi symbol that is not x has no value.")
    array = value.toarray() if sparse.issparse(value) else np.asarray(_plain(value))
    require_real(array.dtype)
    return array if array.dtype.kind in "biuf" else array.astype(float)


def numbers_of(value: Any, tape: Tape) -> Indices:
    """The tape's numbers for anything like an array."""
    if isinstance(value, Traced):
        if value.tape is tape:
            return value.numbers
        if not value.is_constant:
            raise UntraceableError("This value was kept from an earlier call; compute it from x.")
    elif varies(value):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(items, Traced):
            return numbers_of(items, tape)
        return np.array([numbers_of(item, tape) for item in items])
    return tape.record_constants(operand(value))


def column_of(value: Any, shape: tuple[int, ...] | None = None) -> Column:
    """An operand's entries in row-major order, broadcast to `shape` unless there is only one."""
    entries = value.numbers if isinstance(value, Traced) else value
    if shape is not None and entries.shape != shape and entries.size != 1:
        entries = np.broadcast_to(entries, shape)
    return value.tape.gather(entries) if isinstance(value, Traced) else constant_column(entries)


def _operator(ufunc: np.ufunc) -> tuple[Callable[..., Any], ...]:
    """A binary operator's method, its reflection, and the one that works in place."""

    def in_place(self: "Traced", other: Any) -> Any:
        return call(ufunc, self, other, out=self if self.ndim else None)

    return (lambda a, b: call(ufunc, a, b)), (lambda a, b: call(ufunc, b, a)), in_place


def _number(convert: type, complaint: str) -> Callable[..., Any]:
    def method(self: "Traced") -> Any:
        if not self.is_constant:
            raise UntraceableError(complaint)
        return convert(_plain(self))

    return method


class Traced:
    """An array whose entries may depend on x. While none does, it acts as its plain values."""

    __array_priority__ = 1000.0
    dtype = np.dtype(float)

    def __init__(self, tape: Tape, numbers: Any) -> None:
        self.tape, self.numbers = tape, np.asarray(numbers)

    @classmethod
    def of(cls, tape: Tape, expression: ca.MX, facts: int, shape: tuple[int, ...]) -> "Traced":
        """Record a column as the row-major entries of a new array."""
        return cls(tape, tape.record(ca.densify(expression), facts).reshape(shape))

    @property
    def is_constant(self) -> bool:
        """Whether no entry depends on x."""
        numbers = self.numbers
        return numbers.size == 0 or (numbers.item(0) < 0 and numbers.max() < 0)

    shape = property(lambda self: self.numbers.shape)
    ndim = property(lambda self: self.numbers.ndim)
    size = property(lambda self: self.numbers.size)
    T = property(lambda self: Traced(self.tape, self.numbers.T))
    flat = property(lambda self: self.ravel())
    real = property(lambda self: self)

    __add__, __radd__, __iadd__ = _operator(np.add)
    __sub__, __rsub__, __isub__ = _operator(np.subtract)
    __mul__, _, __imul__ = _operator(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operator(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operator(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operator(np.remainder)
    __pow__, __rpow__, __ipow__ = _operator(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operator(np.matmul)
    __and__, __rand__, __iand__ = _operator(np.logical_and)
    __or__, __ror__, __ior__ = _operator(np.logical_or)
    __xor__, __rxor__, __ixor__ = _operator(np.logical_xor)
    __lt__, __gt__, _ = _operator(np.less)
    __le__, __ge__, _ = _operator(np.less_equal)
    __eq__, __ne__ = _operator(np.equal)[0], _operator(np.not_equal)[0]
    __bool__ = _number(bool, BRANCHING)
    __float__, __int__ = _number(float, CONVERSION), _number(int, CONVERSION)

    def __rmul__(self, other: Any) -> Any:
        return call(np.matmul if isinstance(other, sparse.spmatrix) else np.multiply, other, self)

    def __neg__(self) -> Any:
        return call(np.negative, self)

    def __pos__(self) -> Any:
        return self.copy()

    def __abs__(self) -> Any:
        return call(np.absolute, self)

    def __invert__(self) -> Any:
        return call(np.logical_not, self)

    def __index__(self) -> NoReturn:
        raise UntraceableError(INDEXING)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int and varies(key):
            raise UntraceableError(INDEXING)
        numbers = self.numbers[key]
        if numbers.ndim == 0 and numbers < 0:
            return self.tape.constants(numbers)[()]
        return Traced(self.tape, numbers)

    def __setitem__(self, key: Any, value: Any) -> None:
        if not varies(key):
            self.numbers[key] = numbers_of(value, self.tape)
        elif isinstance(key, Traced) and key.shape == self.shape and np.ndim(value) == 0:
            self[...] = call(np.where, key, value, self)
        else:
            raise UntraceableError(INDEXING)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.is_constant:
            return np.asarray(_plain(self), dtype)
        # SciPy's sparse matrices leave a product to __rmatmul__ only for what is no array.
        if self.ndim == 0 or sys._getframe(1).f_globals["__name__"].startswith("scipy.sparse"):
            return np.fromiter([self], object).reshape(())
        return np.fromiter(self.ravel(), object).reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return call(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return call(function, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions as methods: x.sum(), and x.exp(), which an object array calls."""
        if name.startswith("_") or not callable(getattr(np, name, None)):
            raise AttributeError(f"A traced array has no attribute {name!r}.")
        return partial(call, getattr(np, name), self)

    def __deepcopy__(self, memo: Any = None) -> "Traced":
        return self.copy()

    __copy__ = __deepcopy__

    def copy(self, order: Any = "C") -> "Traced":
        return Traced(self.tape, self.numbers.copy(order))

    def reshape(self, *shape: Any, **keywords: Any) -> "Traced":
        return Traced(self.tape, self.numbers.reshape(*shape, **keywords))

    def transpose(self, *axes: Any) -> "Traced":
        return Traced(self.tape, self.numbers.transpose(*axes))

    def flatten(self, order: Any = "C") -> "Traced":
        return Traced(self.tape, self.numbers.flatten(order))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        return Traced(self.tape, self.numbers.item(*index))[()]

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        require_real(dtype)
        kind = np.dtype(dtype).kind
        if kind in "fO" or (not self.is_constant and column_of(self).facts & BOOLEAN):
            return self.copy() if copy else self
        if self.is_constant:
            return _plain(self).astype(dtype)
        return self != 0 if kind == "b" else call(np.trunc, self)
