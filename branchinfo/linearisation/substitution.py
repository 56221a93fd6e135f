"""Eliminate outputs that are linear in the other variables from a linearisation."""

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.encoding.operators import Linearisation
from branchinfo.linearisation.branch import closure

#: A sum that is this small beside its terms is zero but for rounding.
CANCELLED = 1e-14


class Substitution:
    """dz[columns] = combination @ d(rows) + others @ dz, where `others` may be left out.

    That rule is solved for dz[columns], which may depend on each other, and put into the gradient
    and the Jacobian. `after` has the result, in which those columns are zero.
    """

    def __init__(
        self,
        before: Linearisation,
        columns: Indices,
        combination: sparse.csr_matrix,
        others: sparse.csr_matrix | None = None,
    ) -> None:
        self._before, self._columns, self._combination = before, columns, combination
        gradient, jacobian = before.gradient, before.jacobian
        stays = np.ones(gradient.size)
        stays[columns] = 0.0
        rule = combination @ jacobian if others is None else combination @ jacobian + others
        self._nested = rule[:, columns]
        rule = closure(self._nested, rule @ sparse.diags(stays))
        kept, users = jacobian @ sparse.diags(stays), jacobian[:, columns]
        gradient, jacobian = gradient * stays + rule.T @ gradient[columns], kept + users @ rule
        if others is not None:  # Kinks that cancel must leave no trace, whose sign would count.
            terms = abs(kept) + abs(users) @ abs(rule)
            jacobian = jacobian.multiply(abs(jacobian) - CANCELLED * terms > 0).tocsr()
            sizes = np.abs(before.gradient)
            gradient[np.abs(gradient) <= CANCELLED * (sizes + abs(rule).T @ sizes[columns])] = 0.0
        jacobian.sum_duplicates()
        self.after = Linearisation(gradient, jacobian)

    def weights_before(self, weights: Array) -> Array:
        """The row multipliers that stand for these before the substitution."""
        before = self._before
        direct = (before.gradient + before.jacobian.T @ weights)[self._columns]
        return weights + self._combination.T @ closure(self._nested.T, np.nan_to_num(direct))
