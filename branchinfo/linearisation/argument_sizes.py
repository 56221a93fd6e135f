"""The size of each operator's argument, to which its width is relative.

It is the change that the variables make in its rows when each moves by its own size. The terms are
added as squares, as their signs are mixed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Mask, with_entries
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import times
from branchinfo.base.reach import units_and_reach
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.fixed_outputs import fixed_outputs
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.natural_sizes import natural_sizes
from branchinfo.linearisation.piecewise import Piecewise

#: A variable's size is this multiple of what the model suggests, since too wide a start costs only
#: a level, and too narrow a one stays in a dead zone.
GENEROUS = 2.0
#: One with two bounds may well go from one to the other, unless they are farther apart than this.
WITHIN_BOUNDS = 8.0
#: An argument with no slope at the start is looked at again, this share of the sizes away.
AWAY = 0.3
#: The size of an argument that is constant, beside the greatest. It is as good as not smoothed.
CONSTANT = 1e-12
#: The arms of a fixed operator share a unit if their sizes are within this factor, as those are
#: only estimates. From its square, each has its own size as its unit.
ALIKE = 30.0


class Sizes(NamedTuple):
    """Of the variables, and by operator of its output and of its arguments. All are positive."""

    x: Array
    outputs: Array
    arguments: Array
    #: By operator: whether its arguments depend on x at all.
    varies: Mask
    #: By operator, as `fixed_outputs` gives them.
    fixed: Array
    #: By row: 1, or for an arm of a fixed operator its own size over that of the arguments.
    stretches: Array


def argument_sizes(program: Program, ledger: Ledger, form: Piecewise) -> Sizes:
    """Return the sizes around the point of a linearisation, which is not simplified."""
    hessian = ledger.differentiate(form.encoder.hessian, form.point, np.zeros(form.point.rows.size))
    curvatures = np.zeros(form.z.size) if hessian is None else np.nan_to_num(hessian.diagonal())
    spans = program.ubx - program.lbx
    generosity = np.where(np.isfinite(spans), WITHIN_BOUNDS, GENEROUS)
    x = np.maximum(np.abs(form.x), generosity * natural_sizes(form, program, curvatures))
    x = np.where(spans > 0, np.minimum(x, spans), x)
    arguments, of_rows = _arguments(form, x)
    if not arguments.all():
        moved = (form.x + AWAY * x * generic(1, x.size)[0]).clip(program.lbx, program.ubx)
        point = ledger.measure(program.encoder.evaluate, moved)
        other, _ = _arguments(Piecewise(ledger, program.encoder, point, simplify=False), x)
        arguments = np.where(arguments > 0, arguments, other)
    greatest = arguments.max() or 1.0
    varies, owner, fixed = arguments > 0, form.operators.owner, fixed_outputs(form, program)
    is_own = np.isfinite(fixed)[owner] & (of_rows > 0)
    stretches = np.divide(of_rows, arguments[owner], out=np.ones(owner.size), where=is_own)
    stretches = np.clip((ALIKE * stretches) ** 2, stretches, 1.0)
    outputs = np.where(varies, arguments, greatest)
    np.minimum.at(outputs, owner, stretches * outputs[owner])
    arguments = np.where(varies, arguments, CONSTANT * greatest)
    return Sizes(x, outputs, arguments, varies, fixed, stretches)


def _arguments(form: Piecewise, x: Array) -> tuple[Array, Array]:
    """Return each operator's greatest change in a row, and each row's. A switch passes on a 1."""
    operators, jacobian = form.operators, form.raw.jacobian
    squares = with_entries(jacobian, jacobian.data**2)
    is_switch = operators.kind == Kind.SWITCH
    counts = operators.is_arm | (operators.kind != Kind.SELECT)[operators.owner]

    def greatest(reach: Array) -> Array:
        found = np.zeros(form.m)
        np.maximum.at(found, operators.owner, reach[: operators.row_count] * counts)
        return found

    def through_outputs(outputs: Array) -> Array:
        return times(squares, np.append(np.zeros(form.n), np.where(is_switch, 1.0, outputs)))

    direct = times(squares, np.append(x**2, np.zeros(form.m)))
    of_operators, of_rows = units_and_reach(direct, greatest, through_outputs)
    return np.sqrt(of_operators), np.sqrt(of_rows[: operators.row_count])
