"""Merge the two levels of a step model, so that its QP has no bound inside another."""

import numpy as np

from branchinfo.base.patterns import ranges
from branchinfo.linearisation.step_model import StepModel


class Merger:
    """A maximum of maxima, such as max |r|, as one maximum: each outer row once per inner row."""

    def __init__(self, model: StepModel) -> None:
        (row, inner, source), count = model.in_bounds, model.row.size
        is_inner = np.zeros(model.bounded.size, bool)
        is_inner[inner] = True
        copies, firsts, sources = np.ones(count, np.intp), np.arange(count), np.full(count, -1)
        copies[row] = np.diff(model.starts, append=count)[inner]
        firsts[row] = model.starts[inner]
        sources[row] = source
        copies[is_inner[model.bound]] = 0
        #: By merged inequality: the two that it is made of, and the Jacobian's entry that joins
        #: them. That is -1 where there is no inner one.
        self.outer, self.inner = ranges(firsts, firsts + copies)
        self.source = sources[self.outer]
        #: The bounds that are left, and then `bound` and `starts` as in the model.
        self.kept = np.flatnonzero(~is_inner)
        self.bound = np.searchsorted(self.kept, model.bound[self.outer])
        self.starts = np.searchsorted(self.bound, np.arange(self.kept.size))


def can_merge(model: StepModel) -> bool:
    """Tell whether there are two levels, and each inner bound has an outer inequality to itself."""
    row, inner, _ = model.in_bounds
    if not row.size or np.bincount(row).max() > 1:
        return False
    is_direct = np.bincount(model.direct_bounds, minlength=model.bounded.size) > 0
    uses = np.bincount(inner, minlength=is_direct.size) + is_direct
    return bool(uses.max() == 1 and is_direct[model.bound[row]].all())
