"""The tape gives every traced entry a number.

A traced array is then only an integer array, so NumPy itself does all slicing, reshaping,
broadcasting and assignment, views included. An operation gathers its operands' numbers into MX
columns and records one new column.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.limits import check_clock
from branchinfo.encoding.columns import take
from branchinfo.encoding.data_products import DataProduct
from branchinfo.encoding.operations import SWITCHES
from branchinfo.encoding.sizes import MOST_ENTRIES, MOST_VECTORS
from branchinfo.frontends.calls.origins import Line, Origin
from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.tracing.refusals import ScalarLoop, TooLargeError, UntraceableError

#: Facts that may hold for every entry of a column, wherever x is. `BOOLEAN`: it is 0 or 1.
NONNEGATIVE, BOOLEAN, NOT_NAN, FINITE_DATA = 1, 2, 4, 8
#: Operations pass on or lose these two together. Only an infinite constant has one alone.
DEFINED = NOT_NAN | FINITE_DATA
#: Tracing an operation costs as much as recording `NARROW` entries. That matters from `PATIENCE`
#: operations, which take some 20 ms.
NARROW, PATIENCE = 8, 400


class Column(NamedTuple):
    """A dense MX column, and the sum of the facts that are known to hold for it."""

    expression: ca.MX
    facts: int


class Tape:
    """Recorded entries count up from 0, and constants down from -1."""

    def __init__(
        self, call: Callable[..., Any], decide: Callable[[ca.MX], bool], places: Places
    ) -> None:
        #: Carries out `call(function, *arguments, **keywords)` for the arrays on this tape.
        self.call = call
        #: The arm that Python is to take on a condition that depends on x.
        self.decide = decide
        #: The machine epsilon of the coarsest floats in which the function holds a traced value.
        self.epsilon = float(np.finfo(float).eps)
        #: It raises `ScalarLoop` once recording the function would be the faster way.
        self.is_impatient = False
        self._columns: list[Column] = []
        self._starts = [0]
        #: By column: the user's line that made it, and its shape there.
        self._lines: list[tuple[Line | None, tuple[int, ...]]] = []
        self._constants = np.zeros(64)
        self._n_constants = 0
        # The same entries give the same node, which is how the encoder knows u * u for a square.
        self._gathered: dict[bytes, Column] = {}
        # By column: the numbers of its entries' logarithms, where they are known.
        self._logarithms: dict[int, Indices] = {}
        #: The products with dense data: the matrix, the operand and the result.
        self.products: list[tuple[DataProduct, Column, Column]] = []
        #: The calls that make the trace right only to first order, and the user's line of each.
        self.held: list[tuple[ca.Function, str]] = []
        self._places = places
        #: Each column that is sorted, and the symbol that stands for the result.
        self.sorts: list[tuple[Column, Column]] = []
        #: Each quantile of a whole column: the column, the quantile, and its place in the order.
        self.quantiles: list[tuple[ca.MX, ca.MX, float]] = []

    def record(self, expression: ca.MX, facts: int, shape: tuple[int, ...]) -> Indices:
        """Number the entries of a new dense column, as an array of this shape."""
        start = self._starts[-1]
        check_clock()
        if len(self._columns) == MOST_VECTORS or start + expression.numel() > MOST_ENTRIES:
            raise TooLargeError
        if self.is_impatient and PATIENCE < len(self._columns) > start / NARROW:
            raise ScalarLoop
        self._columns.append(Column(expression, facts))
        self._starts.append(start + expression.numel())
        self._lines.append((self._places.line(), shape))
        return np.arange(start, self._starts[-1]).reshape(shape)

    def origins(self, points: Sequence[Array]) -> Iterator[Origin]:
        """Yield the values of each column after the first, which is x."""
        x, *columns = (column.expression for column in self._columns)
        compare = [column.op() in SWITCHES for column in columns]
        for k in np.flatnonzero(compare):
            sides = [columns[k].dep(i) for i in range(columns[k].n_dep())]
            columns[k] = sides[0] - sum(sides[1:])
        symbols = [result.expression for _, result in self.sorts]
        sorts = [column.expression for column, _ in self.sorts]
        function = ca.Function("columns", [x, *symbols], [*sorts, *columns])
        found = []
        for point in points:
            values = function.call([point, *[0] * len(sorts)])
            for _ in sorts:  # One may sort what an earlier one gave.
                ordered = (np.sort(each.full(), axis=0) for each in values[: len(sorts)])
                values = function.call([point, *ordered])
            found.append([each.full() for each in values[len(sorts) :]])
        for (line, shape), is_comparison, *own in zip(
            self._lines[1:], compare, *found, strict=True
        ):
            if line is not None:
                yield Origin(line, shape, np.hstack(own), is_comparison)

    def record_constants(self, values: Array) -> Indices:
        """Number constants, in their own shape."""
        start = self._n_constants
        end = self._n_constants + values.size
        if end > self._constants.size:
            self._constants = np.resize(self._constants, 2 * end)
        self._constants[start:end] = values.ravel()
        self._n_constants = end
        return (-1 - np.arange(start, end)).reshape(values.shape)

    def constants(self, numbers: Indices, dtype: Any = float) -> Any:
        """The values of entries that are constants, in the layout of their numbers."""
        places = -1 - numbers
        if not isinstance(numbers, np.ndarray):
            return self._constants[places].astype(dtype)
        values = np.empty_like(places, dtype)
        values[...] = self._constants[places]
        return values

    def product(self, matrix: Array, operand: Column) -> Column:
        """The product with a dense matrix. One that is written twice is made once."""
        for data, earlier, result in self.products:
            if earlier is operand and np.array_equal(data.matrix, matrix):
                return result
        data = DataProduct(np.array(matrix, float, order="F"))
        facts = operand.facts & DEFINED
        if not np.isfinite(data.matrix.sum()):
            facts &= constant_facts(matrix)
        self.products.append((data, operand, Column(data.of(operand.expression), facts)))
        return self.products[-1][2]

    def sorted(self, column: Column) -> Column:
        """A symbol for a column's entries in ascending order, which `sorted_blocks` replaces."""
        for earlier, result in self.sorts:
            if earlier is column:
                return result
        symbol = ca.MX.sym("sorted", column.expression.numel())
        self.sorts.append((column, Column(symbol, column.facts)))
        return self.sorts[-1][1]

    def hold(self, call: ca.Function) -> None:
        """Keep a call whose results count as constants."""
        self.held.append((call, self._places.here()))

    def note_rounding(self, dtype: np.dtype) -> None:
        """The function rounds to this dtype. The graph does not, so they differ by that much."""
        if dtype.itemsize < np.dtype(np.float32).itemsize:
            raise UntraceableError(f"{dtype} is too coarse to pass for real numbers. Use float.")
        self.epsilon = max(self.epsilon, float(np.finfo(dtype).eps))

    def note_logarithms(self, numbers: Indices, logarithms: Indices) -> None:
        """Remember the logarithms of a whole column, which stay finite where it underflows."""
        self._logarithms[self._source(numbers.min())] = np.ravel(logarithms)

    def logarithms(self, numbers: Indices) -> Indices | None:
        """The numbers of these entries' logarithms, if they were noted."""
        source = self._source(numbers.min()) if self._logarithms else None
        if source not in self._logarithms or self._source(numbers.max()) != source:
            return None
        return self._logarithms[source][numbers - self._starts[source]]

    def _source(self, number: Any) -> int:
        """The column that holds an entry."""
        return bisect_right(self._starts, number) - 1

    def gather(self, numbers: Indices) -> Column:
        """The column of these entries, in row-major order."""
        key = numbers.tobytes()
        if key not in self._gathered:
            self._gathered[key] = self._gather(numbers.ravel())
        return self._gathered[key]

    def _gather(self, numbers: Indices) -> Column:
        if numbers.size == 1 and (number := numbers.item()) >= 0:
            source = self._source(number)
            (expression, facts), start = self._columns[source], self._starts[source]
            is_whole = self._starts[source + 1] == start + 1
            return Column(expression if is_whole else expression[number - start], facts)
        if numbers.max(initial=-1) < 0:
            return constant_column(self.constants(numbers))
        first, last = self._source(numbers.min()), self._source(numbers.max())
        if first == last:
            expression, facts = self._columns[first]
            return Column(take(expression, numbers - self._starts[first]), facts)
        sources = np.searchsorted(self._starts[max(first, 0) : last + 1], numbers, side="right")
        order = np.argsort(sources, kind="stable")
        groups = np.split(numbers[order], np.flatnonzero(np.diff(sources[order])) + 1)
        parts = list(map(self._gather, groups))
        whole = ca.vertcat(*(part.expression for part in parts))
        return Column(take(whole, np.argsort(order)), shared_facts(parts))


def shared_facts(columns: list[Column]) -> int:
    """The facts that hold for all of the columns."""
    facts = NONNEGATIVE | DEFINED | BOOLEAN
    for column in columns:
        facts &= column.facts
    return facts


def constant_column(values: Array) -> Column:
    """Numbers as a column, in row-major order."""
    if values.size == 1:
        return Column(ca.MX(float(values.item())), constant_facts(values))
    return Column(ca.MX(ca.DM(values.astype(float).ravel().tolist())), constant_facts(values))


def constant_facts(values: Array) -> int:
    """The facts that hold for all of these numbers."""
    if values.size == 1:
        least = greatest = float(values.item())
        is_boolean = least in (0, 1)
    else:
        least, greatest = float(values.min(initial=0)), float(values.max(initial=0))
        is_boolean = least == 0 and greatest <= 1 and not (values % 1).any()
    if math.isnan(least):
        return 0
    is_finite = math.isfinite(least) and math.isfinite(greatest)
    return NOT_NAN | FINITE_DATA * is_finite | NONNEGATIVE * (least >= 0) | BOOLEAN * is_boolean


def constant_matrix(matrix: Array | sparse.spmatrix) -> ca.DM:
    """A matrix as a DM, which is sparse if the matrix is mostly zeros."""
    if not sparse.issparse(matrix) and np.count_nonzero(matrix) > matrix.size / 2:
        return ca.reshape(ca.DM(np.asarray(matrix, float).ravel("F").tolist()), *matrix.shape)
    columns = sparse.csc_matrix(matrix, dtype=float, copy=True)
    columns.sum_duplicates()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, ca.DM(columns.data.tolist()))
