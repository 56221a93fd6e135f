"""`Traced`, which stands in for an array, and conversions to and from it."""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from branchinfo.base.arrays import Indices
from branchinfo.frontends.calls.places import is_formatting
from branchinfo.frontends.tracing.refusals import (
    CONVERSION,
    INDEXING,
    MASKING,
    UntraceableError,
    require_real,
)
from branchinfo.frontends.tracing.tape import BOOLEAN, NONNEGATIVE, Column, Tape, constant_column

FLOAT = np.dtype(float)
_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)


def traced_in(value: Any) -> Iterator["Traced"]:
    """The traced arrays in a value, however deep in lists and object arrays."""
    if isinstance(value, Traced):
        yield value
    elif isinstance(value, (list, tuple)):
        for item in value:
            if isinstance(item, Traced):
                yield item
            elif not isinstance(item, (float, int)):
                yield from traced_in(item)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from traced_in(value.tolist())


def varies(value: Any) -> bool:
    """Whether anything in a value depends on x."""
    if isinstance(value, Traced):
        return not value.is_constant
    return any(not traced.is_constant for traced in traced_in(value))


def tape_of(*values: Any) -> Tape:
    """The tape of the first traced array among the values."""
    return next(traced_in(values)).tape


def replaced(value: Any, replace: Callable[["Traced"], Any]) -> Any:
    """A value with something else in place of each traced array in it."""
    if isinstance(value, Traced):
        return replace(value)
    if type(value) in (list, tuple):
        return type(value)([replaced(item, replace) for item in value])
    return value


def plain(value: Any) -> Any:
    """A value that does not depend on x, with real arrays for its traced ones. They are copies."""
    return replaced(value, Traced.constants)


def typed(value: Any) -> Any:
    """A value as a `Traced` if it depends on x, and as a real array if not, in its own dtype."""
    if isinstance(value, Traced):
        return value.constants() if value.is_constant else value
    if np.ma.is_masked(value):
        raise UntraceableError(MASKING)
    if varies(value):
        return Traced(tape := tape_of(value), numbers_of(value, tape), _dtype_of(value))
    if isinstance(value, (ca.SX, ca.MX)):
        raise UntraceableError("A CasADi symbol that is not x has no value.")
    array = value.toarray() if sparse.issparse(value) else np.asarray(plain(value))
    require_real(array.dtype)
    return array if array.dtype.kind in "biuf" else array.astype(float)


def operand(value: Any) -> Any:
    """As `typed`, but in double precision, in which all handlers compute."""
    value = typed(value)
    if value.dtype == FLOAT:
        return value
    return Traced(value.tape, value.numbers) if isinstance(value, Traced) else value.astype(float)


def _dtype_of(value: Any) -> np.dtype:
    if isinstance(value, Traced):
        return value.dtype
    if not varies(value):
        return typed(value).dtype
    items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
    return np.result_type(*set(map(_dtype_of, items)))


def numbers_of(value: Any, tape: Tape) -> Indices:
    """The tape's numbers for anything like an array."""
    if isinstance(value, Traced):
        if value.tape is tape:
            return value.numbers
        if not value.is_constant:
            raise UntraceableError("This value was kept from an earlier call; compute it from x.")
    elif varies(value) and not np.ma.is_masked(value):
        items = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(items, Traced):
            return numbers_of(items, tape)
        return np.array([numbers_of(item, tape) for item in items])
    return tape.record_constants(typed(value))


def column_of(value: Any, shape: tuple[int, ...] | None = None) -> Column:
    """An operand's entries in row-major order, broadcast to `shape` unless there is only one."""
    entries = value.numbers if isinstance(value, Traced) else value
    if shape is not None and entries.shape != shape and entries.size != 1:
        entries = np.broadcast_to(entries, shape)
    return value.tape.gather(entries) if isinstance(value, Traced) else constant_column(entries)


def cast(value: Any, dtype: Any) -> Any:
    """The values that NumPy stores for these in an array of this dtype. It may be no copy."""
    require_real(dtype)
    value, dtype = typed(value), np.dtype(dtype)
    if not isinstance(value, Traced):
        return value.astype(dtype, copy=False)
    if dtype.kind in "iu" and value.dtype.kind == "f" and not column_of(value).facts & BOOLEAN:
        value = np.trunc(value)
    if dtype == np.float32 and value.dtype == FLOAT:
        value = 0.25 * (4 * value)  # exact, but a node of its own that the comparison can perturb
    return value if dtype == value.dtype else held_as(value, dtype)


def held_as(value: "Traced", dtype: np.dtype) -> "Traced":
    """Exact values, whole ones for an integer dtype, as that dtype holds them."""
    tape = value.tape
    if dtype.kind == "O":
        return value
    if dtype.kind not in "biuf":
        raise UntraceableError(f"A value that depends on x cannot have the dtype {dtype}.")
    if dtype.kind == "f":
        if dtype != FLOAT and value.dtype.kind == "f":
            tape.note_rounding(dtype)
    elif value.size and dtype != np.int64 and not column_of(value).facts & BOOLEAN:
        value = Traced(tape, value.numbers)
        value = value != 0 if dtype.kind == "b" else _wrapped(value, dtype)
    return Traced(tape, value.numbers, dtype)


def _wrapped(value: "Traced", dtype: np.dtype) -> "Traced":
    """Integers that overflow their dtype wrap around."""
    if dtype != np.uint64:
        limits = np.iinfo(dtype)
        period = 2.0**limits.bits
        whole = value - period * np.floor((value - limits.min) / period)
        return whole if limits.min else abs(whole)  # abs records that it is not negative
    if not column_of(value).facts & NONNEGATIVE:
        raise UntraceableError("A uint64 that may wrap around cannot be traced. Use int or float.")
    return value


def is_python(value: Any) -> bool:
    """Whether a value is, or stands for, one of Python's own numbers."""
    return value.is_python if isinstance(value, Traced) else type(value) in (bool, int, float)


def as_python(value: Any) -> Any:
    """A single value as `item` gives it."""
    if not varies(value):
        return typed(value).item()
    dtype = np.dtype({"b": bool, "f": float}.get(value.dtype.kind, int))
    number = Traced(value.tape, np.intp(value.numbers.item()), dtype)
    number.is_python = True
    return number


def _operate(tape: Tape, ufunc: np.ufunc, *values: Any) -> Any:
    """An operator. Among Python's own numbers, unlike NumPy's, True + True is 2."""
    if not all(map(is_python, values)):
        return tape.call(ufunc, *values)
    if ufunc not in _BITWISE:
        values = tuple(cast(v, int) if _dtype_of(v).kind == "b" else v for v in values)
    return as_python(tape.call(ufunc, *values))


def _operator(ufunc: np.ufunc) -> tuple[Callable[..., Any], ...]:
    """A binary operator's method, its reflection, and the one that works in place."""

    def forward(self: "Traced", other: Any) -> Any:
        return _operate(self.tape, ufunc, self, other)

    def in_place(self: "Traced", other: Any) -> Any:
        if self.is_scalar:
            return forward(self, other)
        return self.tape.call(ufunc, self, other, out=self)

    return forward, (lambda self, other: _operate(self.tape, ufunc, other, self)), in_place


def _number(convert: Callable[[Any], Any], complaint: str, shown: float) -> Callable[..., Any]:
    """A conversion to a Python number. The operator % of a string gets `shown` for any x."""

    def method(self: "Traced") -> Any:
        if self.is_constant:
            return convert(self.constants())
        if is_formatting(sys._getframe(1)):
            return shown
        raise UntraceableError(complaint)

    return method


def _single(key: Any) -> Any:
    """An index that is alone in a tuple, as np.nonzero gives it."""
    return key[0] if type(key) is tuple and len(key) == 1 and _moves(key[0]) else key


def _moves(key: Any) -> bool:
    """Whether an index depends on x."""
    return isinstance(key, Wrapper) or varies(key)


def _rearranged(name: str) -> Callable[..., Any]:
    """A method that only moves entries, so that it can be applied to their numbers."""

    def method(self: "Traced", *arguments: Any, **keywords: Any) -> "Traced":
        return self.like(getattr(self.numbers, name)(*plain(arguments), **keywords))

    return method


class Traced:
    """An array whose entries may depend on x. While none does, it acts as its plain values.

    `numbers` is a view of another array's numbers exactly where NumPy's array would be a view,
    and it is a NumPy scalar where NumPy would give a scalar.
    """

    __array_priority__, __pandas_priority__ = 1000.0, 5000
    is_python = False

    def __init__(self, tape: Tape, numbers: Any, dtype: np.dtype = FLOAT) -> None:
        self.tape, self.numbers, self.dtype = tape, numbers, dtype

    @classmethod
    def of(cls, tape: Tape, expression: ca.MX, facts: int, shape: tuple[int, ...]) -> "Traced":
        """Record a column as the row-major entries of a new array."""
        dense = expression if expression.is_dense() else ca.densify(expression)
        return cls(tape, tape.record(dense, facts, shape)[()])

    def like(self, numbers: Any) -> "Traced":
        """Other entries, of the same dtype."""
        return Traced(self.tape, numbers, self.dtype)

    def constants(self) -> Any:
        """A copy of the values, none of which may depend on x."""
        return self.tape.constants(self.numbers, self.dtype)

    @property
    def is_constant(self) -> bool:
        """Whether no entry depends on x."""
        numbers = self.numbers
        if not isinstance(numbers, np.ndarray):
            return bool(numbers < 0)
        return numbers.size == 0 or (numbers.item(0) < 0 and numbers.max() < 0)

    @property
    def is_scalar(self) -> bool:
        """Whether it stands for a scalar, which unlike a 0-d array cannot be changed in place."""
        return not isinstance(self.numbers, np.ndarray)

    def _set_shape(self, shape: Any) -> None:
        self.numbers = self.numbers.reshape(shape)

    def _set_flat(self, value: Any) -> None:
        self.numbers.flat = self.numbers_for(value)

    def fill(self, value: Any) -> None:
        self[...] = value

    shape = property(lambda self: self.numbers.shape, _set_shape)
    ndim = property(lambda self: self.numbers.ndim)
    size = property(lambda self: self.numbers.size)
    T = property(lambda self: self.like(self.numbers.T))
    flat = property(lambda self: _Flat(self), _set_flat)
    real = property(lambda self: self, fill)
    imag = property(lambda self: np.zeros(self.shape, self.dtype)[()])

    __add__, __radd__, __iadd__ = _operator(np.add)
    __sub__, __rsub__, __isub__ = _operator(np.subtract)
    __mul__, _times, __imul__ = _operator(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operator(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operator(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operator(np.remainder)
    __pow__, __rpow__, __ipow__ = _operator(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operator(np.matmul)
    __and__, __rand__, __iand__ = _operator(np.bitwise_and)
    __or__, __ror__, __ior__ = _operator(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operator(np.bitwise_xor)
    __lt__, __gt__, _ = _operator(np.less)
    __le__, __ge__, _ = _operator(np.less_equal)
    __eq__, __ne__ = _operator(np.equal)[0], _operator(np.not_equal)[0]
    __index__ = _number(lambda a: a.__index__(), INDEXING, 0)
    __float__, __int__ = _number(float, CONVERSION, np.nan), _number(int, CONVERSION, 0)
    copy, flatten, ravel = map(_rearranged, ("copy", "flatten", "ravel"))
    reshape, transpose = map(_rearranged, ("reshape", "transpose"))

    def __bool__(self) -> bool:
        if self.is_constant or self.size != 1:  # NumPy has an error for the latter.
            return bool(self.constants() if self.is_constant else self.numbers)
        return self.tape.decide(column_of(cast(self, bool)).expression)

    def __rmul__(self, other: Any) -> Any:
        is_product = isinstance(other, (sparse.spmatrix, np.matrix)) and self.ndim
        return self.__rmatmul__(other) if is_product else self._times(other)

    def __neg__(self) -> Any:
        return _operate(self.tape, np.negative, self)

    def __pos__(self) -> Any:
        return _operate(self.tape, np.positive, self)

    def __abs__(self) -> Any:
        return _operate(self.tape, np.absolute, self)

    def __invert__(self) -> Any:
        return _operate(self.tape, np.invert, self)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int and _moves(key := _single(key)):
            return self.tape.call(operator.getitem, self, key)
        part = self.like(self.numbers[plain(key)])
        return part.constants() if part.is_scalar and part.numbers < 0 else part

    def __setitem__(self, key: Any, value: Any) -> None:
        if not _moves(key := _single(key)):
            self.numbers[plain(key)] = self.numbers_for(value)
            return
        self.tape.call(operator.setitem, self, key, value)

    def numbers_for(self, value: Any) -> Indices:
        """The numbers that stand for a value once it is assigned to this array."""
        is_ready = isinstance(value, Traced) and value.dtype == self.dtype
        return numbers_of(value if is_ready else cast(value, self.dtype), self.tape)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.is_constant:
            array = np.asarray(self.constants())
        # SciPy's sparse matrices leave a product to __rmatmul__ only for what is no array.
        elif self.ndim == 0 or sys._getframe(1).f_globals.get("__name__", "").startswith(
            "scipy.sparse"
        ):
            return np.fromiter([self], object).reshape(())
        else:
            array = np.fromiter(self.ravel(), object).reshape(self.shape)
        array.flags.writeable = bool(copy)  # A write to what passes for a view would be lost.
        return array if dtype is None or array.dtype == object else array.astype(dtype, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.tape.call(function, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self.tape.call(function, *arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions as methods: x.sum(), and x.exp(), which an object array calls."""
        function = None if name.startswith("_") else getattr(np, name, None)
        if name in ("sort", "partition"):  # Unlike the functions, these methods work in place.
            function = getattr(np.ndarray, name)
        if not callable(function):
            raise AttributeError(f"A traced array has no attribute {name!r}.")
        return partial(self.tape.call, function, self)

    def __copy__(self, memo: Any = None) -> "Traced":
        return self.copy("K")

    __deepcopy__ = __copy__

    def conj(self) -> "Traced":
        return self

    conjugate = conj

    def view(self, dtype: Any = None) -> "Traced":
        if dtype is not None and dtype is not np.ndarray and np.dtype(dtype) != self.dtype:
            raise UntraceableError("A view with another dtype cannot be traced. Use astype.")
        return self.like(self.numbers.view())

    def clip(self, min: Any = None, max: Any = None, *arguments: Any, **keywords: Any) -> Any:
        return self.tape.call(np.clip, self, min, max, *arguments, **keywords)

    def compress(self, condition: Any, *arguments: Any, **keywords: Any) -> Any:
        return self.tape.call(np.compress, condition, self, *arguments, **keywords)

    def resize(self, *shape: Any, refcheck: bool = True) -> None:
        zero = self.numbers_for(0)
        numbers = self.numbers - zero
        numbers.resize(*shape, refcheck=False)
        same_memory = numbers.size == self.size
        self.numbers = (
            self.numbers.reshape(numbers.shape, order="A") if same_memory else numbers + zero
        )

    def item(self, *index: Any) -> Any:
        return as_python(self.like(np.intp(self.numbers.item(*index))))

    def tolist(self) -> Any:
        if self.is_constant:
            return self.constants().tolist()
        return [row.tolist() for row in self] if self.ndim else self.item()

    def astype(
        self,
        dtype: Any,
        order: Any = "K",
        casting: Any = "unsafe",
        subok: bool = True,
        copy: bool | None = True,
    ) -> Any:
        np.empty(0, self.dtype).astype(dtype, casting=casting)  # NumPy's error, if it has one
        if np.dtype(dtype).kind not in "biuf" and self.is_constant:
            return self.constants().astype(dtype, order)
        numbers = self.numbers.astype(np.intp, order, copy=bool(copy) or dtype != self.dtype)
        if dtype == self.dtype:
            return self if numbers is self.numbers else self.like(numbers)
        values = cast(self, dtype)
        if self.is_scalar:
            return values
        numbers[...] = numbers_of(values, self.tape)
        return Traced(self.tape, numbers, values.dtype)


class Wrapper(NDArrayOperatorsMixin):
    """Traced values with more to them than an array has. It takes every call that it is in."""

    __array_priority__, __pandas_priority__ = 3000.0, 6000
    ndim: int
    shape: tuple[Any, ...]

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """Carry out a call of NumPy's."""
        raise UntraceableError(INDEXING)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        raise UntraceableError(INDEXING)

    def __bool__(self) -> bool:
        raise UntraceableError(INDEXING)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        if keywords.get("out", [None])[0] is self:  # After `a += b`, a is bound to the result.
            del keywords["out"]
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.call(function, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self.call(function, arguments, keywords)


class _Flat(Traced):
    """`array.flat`, which reads and writes the array's entries in row-major order."""

    def __init__(self, array: Traced) -> None:
        self.tape, self.dtype, self._array = array.tape, array.dtype, array

    numbers = property(lambda self: self._array.numbers.flatten())

    def __getitem__(self, key: Any) -> Any:
        if varies(key):
            raise UntraceableError(INDEXING)
        return self.like(self._array.numbers.flat[plain(key)])[()]

    def __setitem__(self, key: Any, value: Any) -> None:
        if varies(key):
            raise UntraceableError(INDEXING)
        self._array.numbers.flat[plain(key)] = self.numbers_for(value)
