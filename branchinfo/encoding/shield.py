"""Keep CasADi 3.7 from differentiating a call wrongly.

In reverse mode it moves a condition from a call's results to its arguments. That is right only for
a scalar condition. Any node that joins two parts of the results stops the move.
"""

import casadi as ca

_IS_NEEDED = ca.__version__.startswith("3.7.")


def shielded(result: ca.MX) -> ca.MX:
    """The result of a call, safe to use in an entrywise `if_else`."""
    if not _IS_NEEDED or result.nnz() < 2:
        return result
    entries = ca.sparsity_cast(result, ca.Sparsity.dense(result.nnz()))
    return ca.sparsity_cast(ca.vertcat(entries[0], -(0 - entries)[1:]), result.sparsity())
