"""Find the *walls*: the comparisons that a point lies on, other than those that only make hinges.

A *switch* is a comparison's operator. In where(p > 0, p, 0) it makes a *hinge*: the arms meet at
p = 0, so this is max(p, 0) and is tested as such. In where(p > 0, 1, 0) or
where(p > 0, 0.9, 1.1) * p, the linearisation on one side says nothing of the other. The tests then
keep to one side, as if p = 0 were a constraint, and `cells` examines the other.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Indices, Mask
from branchinfo.base.ledger import Ledger
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import Piecewise

#: Values and slopes that differ by this share of a unit move's effect are the same.
SAME = 1e-9


def walls_at(ledger: Ledger, form: Piecewise, tol: float) -> Indices:
    """The tied switches whose far side needs a linearisation of its own.

    All tied switches are flipped at once. One needs none if each row that uses it is the condition
    of an exact hinge that flips too, or uses no other of them and keeps its value and its slope.
    """
    operators, point = form.operators, form.point
    tied = np.flatnonzero(operators.kind == Kind.SWITCH)
    if tied.size:
        rows = operators.row(tied, 0)
        tied = tied[form.close_ties(tol)[rows] & form.usable[rows]]
    if not tied.size:
        return tied
    arms = point.arms.copy()
    arms[tied] = arms[tied] != 1
    flipped = ledger.measure(form.encoder.evaluate_branch, arms, point.x)
    in_objective, in_rows, _ = form.encoder.compiled.lifted.uses
    users = sparse.vstack([in_rows[:, tied], sparse.csr_matrix(in_objective[tied])], "csr")
    counts = np.diff(users.indptr)

    harmless, is_condition = np.zeros((2, counts.size), dtype=bool)
    is_condition[operators.row(np.flatnonzero(operators.kind == Kind.SELECT), 2)] = True
    if (hinges := form.hinges) is not None:
        flips = hinges.exact & (flipped.arms != point.arms)[hinges.selects]
        harmless[operators.row(hinges.selects[flips], 2)] = True
    if (alone := (counts == 1) & ~is_condition).any():
        harmless |= alone & _unchanged(ledger, form, flipped)
    return tied[users[~harmless].getnnz(axis=0) > 0]


def _unchanged(ledger: Ledger, form: Piecewise, flipped: GraphPoint) -> Mask:
    """Which rows, and last the objective, keep their value and slope when the switches flip."""
    probe = generic(1, form.n + form.m)[0] * form.units
    sides = (form.point, form.raw), (flipped, ledger.differentiate(form.encoder.linearise, flipped))
    before, after = (
        np.c_[np.r_[point.rows, point.value], np.r_[raw.jacobian @ probe, raw.gradient @ probe]]
        for point, raw in sides
    )
    scales = np.r_[form.reach, np.abs(form.gradient) @ form.units]
    return (np.abs(after - before) <= SAME * scales[:, None]).all(axis=1)
