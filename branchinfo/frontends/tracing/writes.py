"""Functions that write into their first argument."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from branchinfo.frontends.tracing.array import Traced, cast, operand, plain, typed, varies
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import INDEXING, RealArrayError, UntraceableError


def _target(array: Any) -> Traced:
    if not isinstance(array, Traced):
        raise RealArrayError
    return array


def _index(index: Any) -> Any:
    if varies(index):
        raise UntraceableError(INDEXING)
    return plain(index)


@handles(np.copyto, role=Role.MEMORY)
def _copyto(dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    numbers = _target(dst).numbers_for(src)
    if varies(where):
        dst[...] = np.where(where, dst.like(numbers), dst)
    else:
        np.copyto(dst.numbers, numbers.copy(), where=plain(where))


@handles(np.putmask, role=Role.MEMORY)
def _putmask(a: Any, mask: Any, values: Any) -> None:
    repeated = np.resize(_target(a).numbers_for(values), a.shape)
    _copyto(a, a.like(repeated), where=cast(mask, bool).reshape(a.shape))


@handles(np.place, role=Role.MEMORY)
def _place(arr: Any, mask: Any, vals: Any) -> None:
    if typed(vals).size == 1:
        _putmask(arr, mask, vals)
    else:
        np.place(_target(arr).numbers, _index(mask), arr.numbers_for(vals))


@handles(np.put, role=Role.MEMORY)
def _put(a: Any, ind: Any, v: Any, mode: Any = "raise") -> None:
    np.put(_target(a).numbers, _index(ind), a.numbers_for(v), mode)


@handles(np.put_along_axis, role=Role.MEMORY)
def _put_along_axis(arr: Any, indices: Any, values: Any, axis: Any) -> None:
    np.put_along_axis(_target(arr).numbers, _index(indices), arr.numbers_for(values), axis)


@handles(np.fill_diagonal, role=Role.MEMORY)
def _fill_diagonal(a: Any, val: Any, wrap: bool = False) -> None:
    np.fill_diagonal(_target(a).numbers, a.numbers_for(val), wrap)


def _at(ufunc: np.ufunc, a: Any, indices: Any, *others: Any) -> None:
    """`ufunc.at`, which applies the ufunc once for each time that an entry is named."""
    places = np.arange(_target(a).size).reshape(a.shape)[_index(indices)]
    others = tuple(np.broadcast_to(typed(b), places.shape).flatten() for b in others)
    places = places.ravel()
    if ufunc in (np.add, np.subtract) and a.dtype.kind == "f":
        named, rows = np.unique(places, return_inverse=True)
        columns = np.arange(rows.size)
        sums = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), (named.size, rows.size))
        a.flat[named] = ufunc(a.flat[named], sums @ operand(others[0]))
        return
    waiting = np.arange(places.size)
    while waiting.size:  # Each round takes every entry's next mention.
        named, first = np.unique(places[waiting], return_index=True)
        a.flat[named] = ufunc(a.flat[named], *(b[waiting[first]] for b in others))
        waiting = np.delete(waiting, first)


for _ufunc in vars(np).values():
    if isinstance(_ufunc, np.ufunc):
        handles(_ufunc.at, role=Role.RESULT)(partial(_at, _ufunc))
