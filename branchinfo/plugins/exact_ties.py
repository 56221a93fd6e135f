"""Find the points at which a host's gradient may belong to no branch.

At an exact tie each operator takes its first arm. Where several tie, or a switch does, no point
nearby need have those arms: max(0, x) + min(0, x) is x, yet at 0 both take the arm 0, whose slope
is 0. Among convex kinks such a gradient is still a subgradient. Elsewhere a test by gradients may
pass with it, so there the gate asks the certificate for a way down.
"""

import numpy as np

from branchinfo.base.encoder import Point
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.arm_sources import source_of
from branchinfo.plugins.arms_model import Arms
from branchinfo.run import Run


def is_at_doubtful_ties(run: Run, point: Point) -> bool:
    """Tell whether the point has such ties, and not only at convex kinks."""
    if (source := source_of(run.encoder, run.ledger)) is None:
        return False
    operators = source.operators
    own = source.values(point)
    is_tight = operators.gaps(own.y, own.rows) == 0
    counts = np.bincount(operators.owner, is_tight, operators.count)
    kinks = np.count_nonzero(counts[operators.kind <= Kind.MIN] > 1)
    if kinks < 2 and not counts[operators.kind == Kind.SWITCH].any():
        return False
    model = Arms(source).model(point)
    return model is not None and not model.is_regular(0.0)
