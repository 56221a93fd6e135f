"""The ways in which an operator can enter a smooth program. A host says which it can take."""

from enum import IntEnum


class Treatment(IntEnum):
    """What stands for the output y of an operator such as max(a, b)."""

    #: Its active arm, by the chain rule. It has no variable and no row.
    FOLLOW = 0
    #: A variable with the rows a - y <= 0 and b - y <= 0, or with a cone for a norm. Outside a
    #: convex position it is exact only for a host that keeps one of those rows active.
    EPIGRAPH = 1
    #: A variable with the row a - y for each arm, or the argument for a comparison. The program's
    #: user holds it on one branch by limits on those rows, as `plugins.smooth_form` does.
    HOLD = 2
    #: A smooth function of a - b with a width. It is a variable with an equation for each arm
    #: (`tournaments`), unless it is a switch, a norm or an `if_else` that is no maximum or minimum.
    #: Those stay in the graph (`encoding.lifting.Block.smoothed`).
    SMOOTH = 3
    #: A variable with y - a = p and y - b = q, where p, q >= 0 and p q is at most a squared width.
    #: That is a relaxation, so it is feasible wherever the model is.
    PAIR = 4
