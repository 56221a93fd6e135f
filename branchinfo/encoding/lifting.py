"""Lift nonsmooth operators out of a graph: each gets a symbol in place of its output.

The walks of MX and scalar graphs call a `Lifter` for every operator. It records a block with two
definitions of the symbol: the operator itself, and the operator with its arm read from a selector.
Substituting the first gives the model, and the second gives every branch at once.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.encoding.data_products import DataProduct
from branchinfo.encoding.guards import FUZZY_LOGIC, GUARDS, TINY, truth
from branchinfo.encoding.operations import NAMES, SWITCHES, UNENCODED, Dependence
from branchinfo.encoding.operators import RUNNING_SUM, BlockShape, Kind
from branchinfo.encoding.orders import Order
from branchinfo.encoding.running import carried, scanned

#: A linear combination of more entries than this is long enough to be worth a link.
LONG_SUM = 40


@dataclass(frozen=True)
class Block:
    """Operators of one shape. The callables build expressions, which not every method needs."""

    shape: BlockShape
    symbol: ca.MX
    rows: ca.MX
    #: The output as the model has it, and the arm that this takes.
    output: ca.MX
    choice: Callable[[], ca.MX] | None = None
    #: The output with the arm given.
    selected: Callable[[ca.MX], ca.MX] | None = None
    #: The output as a smooth function, given a width. `linearisation.tournaments` smooths maxima.
    smoothed: Callable[[ca.MX], ca.MX] | None = None
    #: For a link: rows = matrix @ operand, so that CasADi never differentiates the product.
    matrix: Array | sparse.csr_matrix | None = None
    operand: ca.MX | None = None


class Ordered(NamedTuple):
    """An order of a column, and the number of the block that holds its sums."""

    order: Order
    column: ca.MX
    block: int


class Lifter:
    """Collects the blocks of one graph. All operands are dense columns.

    A `fuzzy` graph is one whose conditions may be between 0 and 1, as those of smoothed switches
    are.
    """

    def __init__(self, guarded: bool = False, fuzzy: bool = False) -> None:
        self.guarded = guarded
        self.fuzzy = fuzzy
        self.blocks: list[Block] = []
        self._makes_links = True
        self.orders: list[Ordered] = []
        self._products: list[DataProduct] = []  # kept alive for the graphs that call them
        #: Some nonsmooth or opaque operation has stayed in the graph.
        self.hides_kinks = False
        #: So has a root. That of a quadratic form has a kink where it is zero.
        self.has_roots = False
        #: A block is a running maximum or minimum.
        self.has_chains = False
        #: If guarded: each operation that can fail, as (name, operands, unguarded result).
        self.hazards: list[tuple[str, Sequence[ca.MX], ca.MX]] = []

    @contextmanager
    def without_links(self) -> Iterator[None]:
        """Make no links meanwhile: a graph that is only being guarded must gain no operator."""
        before, self._makes_links = self._makes_links, False
        try:
            yield
        finally:
            self._makes_links = before

    def smooth(self, operation: int, build: Callable[..., ca.MX], *operands: ca.MX) -> ca.MX:
        """An operation that stays in the graph, guarded if that was asked for."""
        self.hides_kinks |= operation in UNENCODED
        self.note_root(operation, operands)
        if self.fuzzy and operation in FUZZY_LOGIC:
            return FUZZY_LOGIC[operation](*map(truth, operands))
        result = build(*operands)
        if self.guarded and operation in GUARDS:
            self.hazards.append((NAMES[operation], operands, result))
            return build(*GUARDS[operation](*operands))
        return result

    def note_root(self, operation: int, operands: Sequence[ca.MX]) -> None:
        """Note an operation that stays in the graph if it is a power below 1."""
        if operation in (ca.OP_POW, ca.OP_CONSTPOW) and operands[1].is_constant():
            exponents = ca.evalf(operands[1]).full()
            self.has_roots |= bool(((exponents > 0) & (exponents < 1)).any())
        self.has_roots |= operation == ca.OP_SQRT

    def extremum(self, kind: Kind, rows: ca.MX, size: int, name: str = "") -> ca.MX:
        """`size` maxima or minima of rows that are stored arm by arm. NaN arms are ignored."""
        width = rows.numel() // size
        pair, whole = (ca.OP_FMAX, ca.mmax) if kind == Kind.MAX else (ca.OP_FMIN, ca.mmin)

        def table() -> ca.MX:
            return ca.reshape(rows, size, width)

        if width <= max(size, 3):
            arms = ca.vertsplit(rows, size)
            output = functools.reduce(functools.partial(ca.MX.binary, pair), arms)
        else:
            output = ca.vertcat(*map(whole, ca.horzsplit(table().T)))

        def numbers() -> ca.MX:
            return ca.MX(ca.repmat(ca.DM(np.arange(width, dtype=float)).T, size, 1))

        def choice() -> ca.MX:
            if width == 2:
                return ca.MX.binary(ca.OP_NE, arms[0], symbol)
            if width <= max(size, 3):
                return functools.reduce(
                    lambda later, arm: (arm != symbol) * (1 + later), arms[-2::-1], ca.MX(size, 1)
                )
            places = ca.if_else(table() == ca.repmat(symbol, 1, width), numbers(), width - 1)
            return ca.vertcat(*map(ca.mmin, ca.horzsplit(places.T)))

        def selected(arm: ca.MX) -> ca.MX:
            if width == 2:
                return ca.if_else(arm, arms[1], arms[0])
            return ca.sum2(_where(ca.repmat(arm, 1, width) == numbers(), table()))

        shape = BlockShape(kind, name or kind.name.lower(), size, width)
        symbol = self._add(shape, rows, output, choice=choice, selected=selected)
        return symbol

    def absolute(self, u: ca.MX) -> ca.MX:
        """|u|, as max(u, -u)."""
        return self.extremum(Kind.MAX, ca.vertcat(u, -u), u.numel(), "abs")

    def switch(self, operation: int, u: ca.MX, v: ca.MX | float = 0.0) -> ca.MX:
        """The comparison of u with v, or the sign of u."""
        name, (below, above, at) = SWITCHES[operation]
        row = u - v
        output = ca.sign(u) if operation == ca.OP_SIGN else ca.MX.binary(operation, u, ca.MX(v))

        def choice() -> ca.MX:
            if at in (below, above) and below != above:
                return symbol == above
            return ca.if_else(row == 0, 2, row > 0)

        def selected(arm: ca.MX) -> ca.MX:
            return below * (arm == 0) + above * (arm == 1) + at * (arm == 2)

        def smoothed(width: ca.MX) -> ca.MX:
            if below == above:  # An equality holds on too thin a set to be smoothed.
                return output
            return below + (above - below) * (1 + ca.tanh(row / (2 * width))) / 2

        shape = BlockShape(Kind.SWITCH, name, row.numel(), 1)
        symbol = self._add(shape, row, output, choice=choice, selected=selected, smoothed=smoothed)
        return symbol

    def select(self, condition: ca.MX, dependence: int, then: ca.MX, otherwise: ca.MX) -> ca.MX:
        """if_else. The switch is the comparison; this records which operand it leaves dead."""
        if dependence == Dependence.CONTINUOUS:
            condition = self.switch(ca.OP_NE, condition)
        rows = ca.vertcat(otherwise, then, condition)
        output = ca.if_else(condition, then, otherwise)
        shape = BlockShape(Kind.SELECT, "if_else", then.numel(), 3)

        def smoothed(_: ca.MX) -> ca.MX:
            share = truth(condition)
            return share * then + (1 - share) * otherwise

        return self._add(shape, rows, output, choice=lambda: condition != 0, smoothed=smoothed)

    def copysign(self, size: ca.MX, sign: ca.MX, dependences: Sequence[int]) -> ca.MX:
        """|size| with the sign of `sign`."""
        size = self.absolute(size) if dependences[0] == Dependence.CONTINUOUS else ca.fabs(size)
        if dependences[1] == Dependence.CONTINUOUS:
            return self.select(self.switch(ca.OP_LT, sign), Dependence.STEPPED, -size, size)
        return size * ca.copysign(1, sign)

    def norm(self, rows: ca.MX, size: int) -> ca.MX:
        """`size` 2-norms of rows that are stored component by component."""
        width = rows.numel() // size
        if width == 1:
            return self.absolute(rows)
        squares = ca.sum2(ca.reshape(rows, size, width) ** 2)
        output = ca.sqrt(squares + TINY**2 if self.guarded else squares)
        shape = BlockShape(Kind.NORM, "norm_2", size, width)
        return self._add(shape, rows, output, smoothed=lambda blur: ca.sqrt(squares + blur**2))

    def link(self, matrix: Array | sparse.csr_matrix, operand: ca.MX, product: ca.MX) -> ca.MX:
        """`product`, which is matrix @ operand, behind a symbol."""
        if not self._makes_links:
            return product
        shape = BlockShape(Kind.LINK, "sum", product.numel(), 1)
        return self._add(shape, product, product, matrix=matrix, operand=operand)

    def product(self, data: DataProduct, operand: ca.MX, dependence: int) -> ca.MX:
        """The product of a dense data matrix with a column, as a link if that varies with x."""
        self._products.append(data)
        operand = ca.densify(operand)
        if dependence != Dependence.CONTINUOUS:
            return data.of(operand)
        return self.link(data.matrix, operand, data.of(operand))

    def chain(self, kind: Kind, entries: ca.MX, lanes: int) -> ca.MX:
        """Running sums, maxima or minima. These rows alone use outputs of their own block."""
        size, own = entries.numel() - lanes, entries[lanes:]
        symbol, output = ca.MX.sym("y", size), scanned(kind, entries, lanes)[lanes:]
        results = ca.vertcat(entries[:lanes], symbol)
        rows = ca.vertcat(own, results[:size])
        if kind == Kind.LINK:
            both = sparse.hstack([sparse.identity(size)] * 2, "csr")
            shape, total = BlockShape(kind, RUNNING_SUM, size, 1), own + results[:size]
            self.blocks.append(Block(shape, symbol, total, output, matrix=both, operand=rows))
            return results

        def selected(arm: ca.MX) -> ca.MX:
            return carried(entries, ca.vertcat(ca.MX.zeros(lanes), arm > 0), lanes)[lanes:]

        shape, self.has_chains = BlockShape(kind, kind.name.lower(), size, 2), True
        self.blocks.append(Block(shape, symbol, rows, output, lambda: own != symbol, selected))
        return results

    def order(self, order: Order, column: ca.MX) -> list[ca.MX]:
        """The results of `Order.of`. Switches on the entries' ranks choose each block's terms."""
        terms, above = order.terms(column, functools.partial(self.switch, ca.OP_LT))
        count = len(order.blocks)
        total = ca.sum1(terms).T
        sums = self._add(
            BlockShape(Kind.LINK, "sorted sum", count, 1),
            total,
            order.of(column)[0],
            selected=lambda _: total,
            matrix=sparse.kron(sparse.identity(count), np.ones((1, order.size)), "csr"),
            operand=ca.vec(terms),
        )
        self.orders.append(Ordered(order, column, len(self.blocks) - 1))
        return [sums, above]

    def _add(self, shape: BlockShape, rows: ca.MX, output: ca.MX, **more: object) -> ca.MX:
        symbol = ca.MX.sym("y", shape.size)
        self.blocks.append(Block(shape, symbol, rows, output, **more))  # type: ignore[arg-type]
        return symbol


def is_worth_a_link(shape: tuple[int, int], entries: int, feeds_curvature: bool) -> bool:
    """Whether a constant product would give a dense Hessian, or need many sweeps of AD."""
    if feeds_curvature and entries > LONG_SUM * shape[0]:
        return True
    is_dense = min(shape) > 1 and entries > shape[0] * shape[1] / 2
    return entries > LONG_SUM**2 and (is_dense or entries > LONG_SUM * max(shape) / 4)


def _where(condition: ca.MX, values: ca.MX) -> ca.MX:
    return ca.MX.binary(ca.OP_IF_ELSE_ZERO, condition, values)
