"""Tell from a model's structure whether a working set will solve it faster than the barrier."""

import numpy as np

from branchinfo.base.ledger import Ledger, Settings
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.paths.encoder import PathEncoder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.convex_positions import are_all_convex
from branchinfo.linearisation.hinge_model import FEW

#: The operators' rows are many from this number, and from this many for each variable. With fewer,
#: the barrier's Newton system is small anyway.
MANY, PER_VARIABLE = 300, 8
#: A wide model is taken if this share of its variables starts at zero.
MOSTLY = 0.9


def has_few_that_matter(program: Program) -> bool:
    """Tell whether it is a long loop, has many kinks and is not convex, or is a wide sparse fit."""
    compiled, n = program.graph.compiled, program.x0.size
    if program.lbg.size:
        return False
    if not program.is_graph:
        return isinstance(program.encoder, PathEncoder) and program.encoder.is_long
    if compiled.recurrence is not None:
        return True
    operators = compiled.operators
    rows = np.count_nonzero((operators.kind != Kind.LINK)[operators.owner])
    if rows < (n if n > FEW else max(MANY, PER_VARIABLE * n)) or not compiled.lifted.can_be_swept:
        return False
    if n > FEW:
        is_sparse = int(np.count_nonzero(program.x0)) <= (1 - MOSTLY) * n
        return is_sparse and _is_a_wide_fit(program)
    return compiled.lifted.bends_at_kinks() or not are_all_convex(program, Ledger(Settings()))


def _is_a_wide_fit(program: Program) -> bool:
    """Tell whether it has a wide data matrix, and only blocks of one kink for each variable."""
    blocks, n = program.graph.compiled.lifted.blocks, program.x0.size
    has_data = any(
        isinstance(b.matrix, np.ndarray) and b.matrix.shape[0] < b.matrix.shape[1] for b in blocks
    )
    kinks = [b.shape for b in blocks if b.shape.kind != Kind.LINK]
    return has_data and all(shape.kind != Kind.NORM and n - 1 <= shape.size <= n for shape in kinks)
