"""Reductions: each turns a program into one that is easier to solve, and the answer back.

`reduction` has the contract. To add one, subclass it in a file of its own and list it in
`REFORMULATIONS`. `solving/pipeline.py` and `certify` then apply it wherever it `accepts`.
`complementarity` is the fullest example.
"""

from branchinfo.reductions.complementarity import Complementarity
from branchinfo.reductions.levels import Levels
from branchinfo.reductions.reduction import Answer, Reduction
from branchinfo.reductions.scaling import Scaling

#: What `auto`, `branch-sqp` and `certify` apply, outermost first. `penalty.Penalty` is applied to a
#: single stage, if its host takes no constraints.
REFORMULATIONS: tuple[type[Reduction], ...] = (Scaling, Complementarity, Levels)

__all__ = ["REFORMULATIONS", "Answer", "Reduction"]
