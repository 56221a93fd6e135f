"""The objective with its operators smoothed, in x alone, for a solver that sees no arms.

A maximum of the arms a_k becomes w log sum_k s_k exp(a_k / w). That is the engine's smoothing
(`linearisation.tournaments`) with *shares* s_k, which add up to 1. Its slopes in the arms are the
shares that x suggests. Switches, selects and norms are smoothed as their `Block` says.
"""

from functools import cached_property

import casadi as ca

from branchinfo.encoding.buffers import Buffered
from branchinfo.encoding.columns import stacked
from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.lifting import Block
from branchinfo.encoding.operators import Kind


class Smoothed:
    """Functions of (x, p, a width for each operator, a share for each row), of a fuzzy graph."""

    def __init__(self, lifted: Lifted) -> None:
        blocks = lifted.blocks
        widths = [ca.MX.sym("width", block.shape.size) for block in blocks]
        shares = [ca.MX.sym("share", block.rows.numel()) for block in blocks]
        parts = list(map(_smoothed, blocks, widths, shares))
        results = [lifted.f, stacked([new for _, new in parts])]
        self._f, self._shares = lifted.closed(results, [output for output, _ in parts])
        self._inputs = [lifted.x, lifted.p, stacked(widths), stacked(shares)]

    @cached_property
    def value(self) -> Buffered:
        """The value, followed by the shares that x suggests."""
        return self._function(self._shares)

    @cached_property
    def gradient(self) -> Buffered:
        """The value, followed by its gradient."""
        return self._function(ca.gradient(self._f, self._inputs[0]))

    def _function(self, more: ca.MX) -> Buffered:
        outputs = [ca.densify(self._f), ca.densify(more)]
        return Buffered(ca.Function("smoothed", self._inputs, outputs))


def _smoothed(block: Block, width: ca.MX, shares: ca.MX) -> tuple[ca.MX, ca.MX]:
    """Return a block's outputs and its new shares. A running maximum stays as it is."""
    kind, _, size, arms = block.shape
    if kind > Kind.MIN or ca.depends_on(block.rows, block.symbol):
        return block.smoothed(width) if block.smoothed else block.output, shares
    width = width if kind == Kind.MAX else -width
    # The gaps keep exp from overflowing. An arm that is not defined has an infinite one.
    gaps = (block.rows - ca.repmat(block.output, arms)) / ca.repmat(width, arms)
    terms = shares * ca.exp(ca.if_else(gaps <= 0, gaps, -ca.inf))
    totals = ca.sum2(ca.reshape(terms, size, arms))
    return block.output + width * ca.log(totals), terms / ca.repmat(totals, arms)
