"""A symmetric system that is sparse but for its data matrices, factorised as its shape suggests.

The unknowns of a sparse matrix M are ordered (interior, border, tall outputs).

- A *tall* data matrix A is substituted: u = A x. Its few inputs x are the border, where it adds
  the Gram matrix A' M_uu A.
- A *wide* one stays as the equations A x - u = 0. Their few multipliers join the border, which
  is Woodbury's identity.

The interior gets a sparse factorisation, and its Schur complement on the border a dense one. Either
may be empty: a small or dense system is all border.

With the tall outputs substituted, the interior block K, the border's block G and the coupling B,

    [K  B'] [p]   [a]
    [B  G ] [q] = [b]    gives    (G - B K^-1 B') q = b - B K^-1 a,    K p = a - B' q.

The inertia is that of K plus that of the Schur complement (Haynsworth's formula).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask, with_entries
from branchinfo.base.patterns import Assembly, as_slice, compressed, rows_of, times, transposed
from branchinfo.subproblems.factors import DENSE_SHARE, SMALL_SYSTEM, DenseFactors, Ordering
from branchinfo.subproblems.links import Link, LinkPlaces, as_dense

#: Up to this many long rows join the border. Each costs a solve with the interior for each
#: factorisation, so more stay in the interior.
FEW_LONG = 8
#: The steps of iterative refinement with wide data. They cost little beside its Gram matrix.
WIDE_REFINEMENTS = 1
#: The diagonal grows by this share, so that rounding cannot make a pivot negative.
DIAGONAL_GROWTH = 1e-15


class BorderedPattern:
    """The pattern of a sum of terms at (`rows`, `columns`) and at their mirror images.

    Only the unknowns that are `present` take part. A few `long` equations join the border, with the
    unknowns that only they involve, as those have no pivots of their own.
    """

    def __init__(
        self, rows: Indices, columns: Indices, present: Mask, tall: LinkPlaces, long: Indices
    ) -> None:
        inner = present.copy()
        inner[tall.inputs] = inner[tall.outputs] = False
        outer = long[:0]
        if 0 < long.size <= FEW_LONG:
            has_pivot = np.zeros(present.size, dtype=bool)
            elsewhere = ~np.isin(rows, long)
            has_pivot[rows[elsewhere]] = has_pivot[columns[elsewhere]] = True
            outer = np.flatnonzero(inner & ~has_pivot)
            outer = outer if outer.size <= SMALL_SYSTEM else long
            inner[outer] = False
        #: The border is not meant to be definite.
        self.has_equations = outer.size > 0
        interior = np.flatnonzero(inner)
        self.order = np.concatenate([interior, outer, tall.inputs, tall.outputs])
        size = self.order.size
        self.position = np.zeros(present.size, dtype=np.intp)
        self.position[self.order] = own = np.arange(size)
        rows, columns = self.position[rows], self.position[columns]
        assembly = Assembly(
            np.concatenate([np.maximum(rows, columns), own]),
            np.concatenate([np.minimum(rows, columns), own]),
            (size, size),
        )
        self.lower = lower = assembly.pattern
        #: The number of entries.
        self.entries = lower.data.size
        #: The entry of each term, and those of the diagonal.
        self.slots = assembly.slots[: rows.size]
        self.diagonal = lower.indptr[1:].astype(np.intp) - 1
        #: Where the border begins and ends.
        self.first, self.last = interior.size, size - tall.outputs.size
        off_diagonal = 2 * (lower.indptr[self.first] - self.first)
        if self.last <= SMALL_SYSTEM or off_diagonal > DENSE_SHARE * self.first**2:
            self.first = 0
        #: Those that are solved for, and their entries on the diagonal.
        self.unknowns = as_slice(self.order[: self.last])
        self.pivots = self.diagonal[: self.last]
        self.ordering = Ordering(self._interior(lower)) if self.first else None
        self._divide(lower)

    @cached_property
    def upper(self) -> sparse.csc_matrix:
        """Return the transpose of the pattern."""
        return transposed(self.lower)

    def _interior(self, lower: sparse.csr_matrix) -> sparse.csc_matrix:
        starts = lower.indptr[: self.first + 1]
        parts = lower.data[: starts[-1]], lower.indices[: starts[-1]], starts
        return sparse.csc_matrix(parts, (self.first, self.first))

    def _divide(self, lower: sparse.csr_matrix) -> None:
        """Find the blocks of the border's and the tall outputs' rows."""
        first, last, size = self.first, self.last, self.order.size
        self.split = lower.indptr[first], lower.indptr[last]
        rows = rows_of(lower)
        columns = lower.indices
        #: The places of the border's entries in a dense array of its rows.
        of_border = slice(*self.split)
        self.in_border = (rows[of_border] - first) * last + columns[of_border]
        #: Of the tall outputs' rows: the part off their own columns, and that below the diagonal.
        self.parts: list[tuple[Indices, sparse.csr_matrix] | None] = []
        rows, columns = rows[self.split[1] :], columns[self.split[1] :]
        for chosen, start, width in (
            (columns < last, 0, last),
            ((columns >= last) & (columns < rows), last, size - last),
        ):
            at = np.flatnonzero(chosen)
            places = rows[at] - last, columns[at] - start, np.ones(at.size), (size - last, width)
            self.parts.append((self.split[1] + at, compressed(*places)) if at.size else None)


class BorderedFactors:
    """The factors of the matrix with these `entries` in its lower triangle.

    For the `regularisation` (added, share), each diagonal entry d becomes (1 + share) d + added.
    `links` are the tall and the wide data. `is_saddle` says that it is not meant to be definite.
    """

    def __init__(
        self,
        pattern: BorderedPattern,
        entries: Array,
        regularisation: tuple[Array, float],
        links: tuple[Link | None, Link | None],
        is_saddle: bool,
    ) -> None:
        self._pattern = pattern
        self._entries = entries
        self._tall, self._wide = links
        entries = entries.copy()
        added, share = regularisation
        growth = 1 + DIAGONAL_GROWTH + share
        entries[pattern.pivots] = growth * entries[pattern.pivots] + added
        first = pattern.first
        ordering = pattern.ordering
        self._interior = ordering.factorise(entries[: pattern.split[0]]) if ordering else None
        self._border = None
        if first < pattern.last or self._wide:
            rows = self._border_rows(entries)
            self._coupling, schur = rows[:, :first], rows[:, first:]
            if self._tall:
                np.einsum("ii->i", schur)[:] *= growth
            if self._interior:
                schur = schur - self._interior.inverse_gram(self._coupling)
            # The border's expected definiteness: negative if it has only the wide data's
            # multipliers, unknown (0) if it mixes multipliers and variables, and otherwise
            # positive.
            sign = -1 if first == pattern.last else 0 if self._wide or pattern.has_equations else 1
            self._border = DenseFactors(schur, sign * (first > 0 or not is_saddle), is_saddle)

    @property
    def has_definite_border(self) -> bool:
        """Return whether the border, if there is one, is positive definite."""
        return self._border is None or self._border.negatives == 0

    @property
    def negatives(self) -> int:
        """Return the number of negative eigenvalues with the links substituted; -1 if singular."""
        counts = [part.negatives for part in (self._interior, self._border) if part]
        multipliers = self._wide.outputs.size if self._wide else 0
        return -1 if min(counts) < 0 else sum(counts) - multipliers

    def solve(self, right: Array, refine: bool) -> Array:
        """Return the regularised system's solution, perhaps `refine`d. `right` is overwritten.

        Woodbury's identity loses digits as the weights spread, so it is always refined.
        """
        pattern, wide = self._pattern, self._wide
        answer, multipliers = self._solve(right, 0.0)
        for _ in range(WIDE_REFINEMENTS if wide else refine):
            moved = answer[pattern.order]
            mismatch = np.zeros(0)
            product = times(with_entries(pattern.lower, self._entries), moved)
            product += times(with_entries(pattern.upper, self._entries), moved)
            residual = right.copy()
            residual[pattern.order] -= product - self._entries[pattern.diagonal] * moved
            if wide:
                residual[wide.inputs] -= wide.transpose @ multipliers
                residual[wide.outputs] += multipliers
                mismatch = answer[wide.outputs] - wide.matrix @ answer[wide.inputs]
            correction, change = self._solve(residual, mismatch)
            answer, multipliers = answer + correction, multipliers + change
        if wide:
            wide.push(answer)
        return answer

    def _solve(self, right: Array, of_wide: Array | float) -> tuple[Array, Array]:
        """Return the unknowns, and the multipliers of the wide equations."""
        pattern = self._pattern
        first, last = pattern.first, pattern.last
        if self._tall:
            self._tall.pull(right)
        answer = np.zeros(right.size)
        parts = right[pattern.unknowns]
        outer = right[:0]
        if self._border is None and self._interior:
            answer[pattern.unknowns] = self._interior.solve(parts)
        elif self._border:
            inner, outer = parts[:first], np.empty(len(self._coupling))
            outer[: last - first] = parts[first:]
            outer[last - first :] = of_wide
            if self._interior:
                outer -= self._coupling @ self._interior.solve(inner)
            outer = self._border.solve(outer)
            if self._interior:
                inner = self._interior.solve(inner - outer @ self._coupling)
            answer[pattern.unknowns] = np.concatenate([inner, outer[: last - first]])
        if self._tall:
            self._tall.push(answer)
        return answer, outer[last - first :]

    def _border_rows(self, entries: Array) -> Array:
        """Return the border's rows as a dense array, in which only the lower triangle is valid.

        Substituting u = A x adds A' M_uu A + A' M_ux + M_xu A to the block of the tall inputs.
        """
        pattern, tall, wide = self._pattern, self._tall, self._wide
        first, last = pattern.first, pattern.last
        rows = np.zeros((last - first, last))
        rows.ravel()[pattern.in_border] = entries[slice(*pattern.split)]
        if tall:
            own = last - tall.inputs.size
            gram = rows[own - first :, own:]
            across, between = pattern.parts
            gram += tall.gram(entries[pattern.diagonal[last:]])
            if across:
                mixed = as_dense(with_entries(across[1], entries[across[0]]).T @ tall.by_rows).T
                rows[own - first :] += mixed
                gram += mixed[:, own:].T
            if between:
                below = with_entries(between[1], entries[between[0]]) @ tall.by_rows
                below = as_dense(tall.transpose @ below)
                gram += below + below.T
        if not wide:
            return rows
        equations = wide.equations(pattern.position, last)
        if not len(rows):
            return equations
        return np.vstack([np.pad(rows, ((0, 0), (0, wide.outputs.size))), equations])
