"""The other arms of tied operators in concave positions.

There the model follows one arm, so a point can be stationary for the model while another arm
descends: 0 for x**2 - |x|. An operator whose multiplier is zero cannot matter.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from branchinfo.arrays import Indices
from branchinfo.encoding.operators import Kind
from branchinfo.plugins.operator_model.subproblem import Step
from branchinfo.plugins.operator_model.switches import TIED

#: Up to this many combinations of arms are all tried.
EXHAUSTIVE = 32


def other_arms(step: Step, rng: np.random.Generator) -> Iterator[Indices]:
    """Other choices of every operator's active row, which a stationary point must also pass.

    With too many combinations to try them all, each tied arm is still tried at least once, up to
    `EXHAUSTIVE` of them per operator, and then a few random combinations.
    """
    routed = step.routed
    form, active = routed.form, routed.shape.active
    operators, owner = form.operators, form.operators.owner
    pressed = np.zeros(routed.root + 1, dtype=bool)
    pressed[routed.target[step.multipliers > 0]] = True
    concave = (operators.kind == Kind.MIN) & pressed[: form.m]
    concave |= (operators.kind == Kind.MAX) & pressed[form.m : 2 * form.m]
    if not concave.any():
        return
    reach = form.reach[: owner.size] + form.reach[active][owner]
    ties = concave[owner] & (operators.gaps(form.point.y, form.point.rows) <= TIED * reach)
    ties[active] = False
    rows = np.flatnonzero(ties & form.usable[: owner.size])
    rows = rows[abs(form.jacobian[rows] - form.jacobian[active[owner[rows]]]) @ form.units > 0]
    if not rows.size:
        return
    rows = rng.permutation(rows)
    rows = rows[np.argsort(owner[rows], kind="stable")]
    tied, first, counts = np.unique(owner[rows], return_index=True, return_counts=True)

    def choosing(picks: Indices) -> Indices:
        """Pick 0 keeps an operator's arm, and pick k takes its k-th other."""
        choice = active.copy()
        choice[tied[picks > 0]] = rows[(first + picks - 1)[picks > 0]]
        return choice

    if np.log(counts + 1).sum() <= math.log(EXHAUSTIVE + 0.5):
        every = itertools.product(*(range(count + 1) for count in counts))
        yield from (choosing(np.array(picks)) for picks in every if any(picks))
        return
    for turn in range(min(counts.max(), EXHAUSTIVE)):
        yield choosing(1 + turn % counts)
    for _ in range(4):
        yield choosing(rng.integers(counts + 1))
