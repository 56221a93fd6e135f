"""Make a symmetric sparse matrix positive semidefinite, changing it little."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from branchinfo.base.arrays import in_size
from branchinfo.subproblems.factors import factorised

#: A block up to this size gets an eigendecomposition, and so does a larger one that is dense.
SMALL_BLOCK = 150
#: Negative curvature below this share of a row's size is rounding.
NEGLIGIBLE_CURVATURE = 1e-10
#: A matrix with more than this share of nonzeros counts as one dense block.
DENSE_BLOCK = 0.1
#: The shares of Gershgorin's shifts that are tried before the whole. Each costs a factorisation.
SHIFT_SHARES = 1 / 64, 1 / 8


def convexified(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return a semidefinite matrix near this one, which is the same object if that will do.

    Small or dense blocks get the absolute values of their eigenvalues. Others get the least share
    of Gershgorin's diagonal shifts, among a few, that makes them definite.
    """
    size = matrix.shape[0]
    diagonal = matrix.diagonal()
    sums = in_size(matrix) @ np.ones(size)
    shifts = sums - np.abs(diagonal) - diagonal
    shifts[shifts <= NEGLIGIBLE_CURVATURE * sums] = 0.0
    if not shifts.any():
        return matrix
    if (sums == np.abs(diagonal))[shifts > 0].all():
        return matrix + sparse.diags(shifts, format="csr")
    scales = np.sqrt(np.where(sums > 0, sums, 1.0))
    if size <= SMALL_BLOCK or matrix.nnz > DENSE_BLOCK * size**2:
        blocks = _mirrored(matrix.toarray()[None], scales[None])
        return matrix if blocks is None else sparse.csr_matrix(blocks[0])
    padding = NEGLIGIBLE_CURVATURE * scales**2
    if diagonal.min() >= 0 and _is_definite(matrix + sparse.diags(padding)):
        return matrix
    _, labels = connected_components(matrix, directed=False)
    if np.bincount(labels).max() <= SMALL_BLOCK:
        return _by_blocks(matrix, labels, scales)
    for share in SHIFT_SHARES:
        least = np.maximum(share * shifts, np.minimum(-2 * diagonal, shifts))
        if _is_definite(matrix + sparse.diags(least + padding)):
            return matrix + sparse.diags(least, format="csr")
    return matrix + sparse.diags(shifts, format="csr")


def _is_definite(matrix: sparse.spmatrix) -> bool:
    factors = factorised(sparse.triu(matrix, format="csc"))
    return factors is not None and not factors.negatives


def _mirrored(blocks: np.ndarray, scales: np.ndarray) -> np.ndarray | None:
    """Return the blocks with their negative eigenvalues mirrored, or None if they have none."""
    outer = scales[:, :, None] * scales[:, None, :]
    blocks = blocks / outer
    try:
        np.linalg.cholesky(blocks + NEGLIGIBLE_CURVATURE * np.eye(blocks.shape[-1]))
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks)
        return (vectors * np.abs(values)[:, None, :]) @ vectors.transpose(0, 2, 1) * outer
    return None


def _by_blocks(
    matrix: sparse.csr_matrix, labels: np.ndarray, scales: np.ndarray
) -> sparse.csr_matrix:
    widths = np.bincount(labels)[labels]
    order = np.argsort(labels, kind="stable")
    parts = []
    for width in np.unique(widths):
        members = order[widths[order] == width].reshape(-1, width)
        rows, columns = np.repeat(members, width, axis=1).ravel(), np.tile(members, width).ravel()
        blocks = np.asarray(matrix[rows, columns]).reshape(-1, width, width)
        mirrored = _mirrored(blocks, scales[members])
        parts.append(((blocks if mirrored is None else mirrored).ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), matrix.shape)
