"""A likelihood near one point, combined with a Gaussian prior.

A prior is a list of factors, one per block of unknowns: the block is factor·u, with u standard
normal. Unlike a precision matrix, that can hold a function exactly straight or exactly smooth.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qhl.estimate import settings
from qhl.estimate.prior.smoothing import Marginal
from qhl.model.arrays import Floats, Integers

Matrix = Any  # dense, or a scipy sparse array
Prior = list[Floats]

_SOLVED_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Quadratic:
    """−2 log L at point + δ is about cost − 2·score·δ + δ·information·δ."""

    point: Floats
    cost: float
    score: Floats
    information: Matrix

    def score_at(self, vector: Floats) -> Floats:
        return self.score - self.information @ (vector - self.point)


class Cholesky(NamedTuple):
    """`scatter` turns standard normal numbers into ones whose covariance is the inverse."""

    solve: Callable[[Floats], Floats]
    scatter: Callable[[Floats], Floats]
    log_determinant: float


def assembled(
    blocks: Iterable[tuple[Integers, Floats, Floats]], size: int
) -> tuple[Floats, Matrix]:
    """The sum of scores and information matrices that each cover some unknowns."""
    score = np.zeros(size)
    dense = np.zeros((size, size)) if size <= settings.LARGEST_DENSE else None
    partial: list[tuple[int, Matrix]] = []
    for columns, own_score, information in blocks:
        score[columns] += own_score
        if dense is not None:
            dense[np.ix_(columns, columns)] += information
            continue
        index = columns.astype(np.int32)
        place = np.repeat(index, len(index)), np.tile(index, len(index))
        count, matrix = 1, sparse.csr_array((information.ravel(), place), shape=(size, size))
        while partial and partial[-1][0] == count:  # equal with equal, so that few are held
            count, matrix = 2 * count, matrix + partial.pop()[1]
        partial.append((count, matrix))
    return score, sum(matrix for _, matrix in partial) if dense is None else dense


def stacked(prior: Prior) -> Matrix:
    if sum(map(len, prior)) <= settings.NEIGHBORHOOD:
        return linalg.block_diag(*prior)
    # One sparse array among the blocks makes SciPy return a sparse array too.
    return sparse.block_diag([sparse.coo_array(prior[0]), *prior[1:]], format="csr")


def sandwich(factor: Matrix, matrix: Matrix) -> Matrix:
    """factorᵀ·matrix·factor, of a symmetric matrix."""
    return factor.T @ (factor.T @ matrix).T


def cholesky_plus_identity(matrix: Matrix) -> Cholesky:
    """Factorise 1 + matrix. A sparse one is reordered into a band, which keeps chains linear."""
    # Rounding in a huge entry must not make a flat direction negative.
    diagonal = 1 + 1e-13 * matrix.diagonal()
    if sparse.issparse(matrix) and matrix.nnz > matrix.shape[0] ** 2 / 3:
        matrix = matrix.toarray()
    if not sparse.issparse(matrix):
        lower = linalg.cho_factor(matrix + np.diag(diagonal), lower=True, check_finite=False)
        return Cholesky(
            lambda right: linalg.cho_solve(lower, right, check_finite=False),
            lambda normal: linalg.solve_triangular(lower[0], normal, trans="T", lower=True),
            2 * np.log(lower[0].diagonal()).sum(),
        )
    order = reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
    place = np.argsort(order)
    entries = sparse.coo_array(matrix)
    row, column = place[entries.row], place[entries.col]
    below = row >= column
    band = np.zeros(((row - column).max(initial=0) + 1, len(order)), order="F")
    band[(row - column)[below], column[below]] = entries.data[below]
    band[0] += diagonal[order]
    band = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
    return Cholesky(
        lambda right: linalg.cho_solve_banded((band, True), right[order], check_finite=False)[
            place
        ],
        lambda normal: linalg.lapack.dtbtrs(band, normal, uplo="L", trans="T")[0][place],
        2 * np.log(band[0]).sum(),
    )


def gaussian(quadratic: Quadratic, prior: Prior) -> tuple[Matrix, Cholesky, Floats]:
    """The whole prior factor, the posterior precision of u, and its mean."""
    factor = stacked(prior)
    precision = cholesky_plus_identity(sandwich(factor, quadratic.information))
    return factor, precision, precision.solve(factor.T @ quadratic.score_at(0 * quadratic.point))


def marginals(
    quadratic: Quadratic, prior: Prior, blocks: Sequence[slice], wanted: Sequence[int]
) -> Iterator[Marginal]:
    """The marginal of each wanted block, without its own prior.

    `prior` is read afresh for each block, so a caller may change that of a block with several
    entries. For those, a large problem integrates out only the most strongly coupled blocks, and
    holds the rest at their best values.
    """
    for single, alike in groupby(wanted, lambda block: prior[block].shape == (1, 1)):
        yield from (_of_constants if single else _of_blocks)(quadratic, prior, blocks, list(alike))


def _of_constants(
    quadratic: Quadratic, prior: Prior, blocks: Sequence[slice], wanted: list[int]
) -> Iterator[Marginal]:
    """One factorisation serves them all: each one's posterior, with its own prior divided out."""
    factor, precision, mean = gaussian(quadratic, prior)
    places, everything = (
        np.cumsum([0, *(own.shape[1] for own in prior)]),
        np.arange(factor.shape[0]),
    )
    for start in range(0, len(wanted), _SOLVED_AT_ONCE):
        batch = wanted[start : start + _SOLVED_AT_ONCE]
        columns = precision.solve(1.0 * (np.arange(len(mean))[:, None] == places[batch]))
        variances = columns[places[batch], np.arange(len(batch))]
        for block, variance, moves in zip(batch, variances, (factor @ columns).T, strict=True):
            width, others = prior[block], everything != blocks[block].start
            yield Marginal(
                max(1 / variance - 1, 0.0) / width**2,
                mean[places[block]] / variance / width[0],
                everything[others],
                moves[others, None] / variance / width,
            )


def _of_blocks(
    quadratic: Quadratic, prior: Prior, blocks: Sequence[slice], wanted: list[int]
) -> Iterator[Marginal]:
    best = quadratic.point
    if len(best) > settings.NEIGHBORHOOD:
        factor, _, whitened = gaussian(quadratic, prior)
        best = factor @ whitened
    score = quadratic.score_at(best)
    neighbors = _neighbor_finder(quadratic.information, blocks)
    for block in wanted:
        near = neighbors(block)
        index = np.concatenate([np.arange(blocks[b].start, blocks[b].stop) for b in [block, *near]])
        matrix = submatrix(quadratic.information, index)
        pull = score[index] + matrix @ best[index]
        own = blocks[block].stop - blocks[block].start
        transposed = [prior[b].T for b in near]
        half = _by_blocks(transposed, matrix[own:])
        coupling = half[:, :own]
        solved = cholesky_plus_identity(_by_blocks(transposed, half[:, own:].T)).solve(coupling)
        information = matrix[:own, :own] - coupling.T @ solved
        response = -_by_blocks([prior[b] for b in near], solved)
        yield Marginal(
            (information + information.T) / 2,
            pull[:own] + response.T @ pull[own:],
            index[own:],
            response,
        )


def submatrix(matrix: Matrix, index: Integers) -> Floats:
    if not sparse.issparse(matrix):
        return matrix[np.ix_(index, index)]
    return matrix[index][:, index].toarray()


def _by_blocks(blocks: Sequence[Floats], matrix: Floats) -> Floats:
    """The block-diagonal matrix of `blocks` times `matrix`, without the work on its zeros."""
    if not blocks:
        return matrix
    parts, start = [], 0
    for (_, width), alike in groupby(blocks, np.shape):
        group = np.array(list(alike))
        rows = matrix[start : start + len(group) * width].reshape(len(group), width, -1)
        parts.append((group @ rows).reshape(-1, matrix.shape[1]))
        start += len(group) * width
    return np.vstack(parts)


def _neighbor_finder(information: Matrix, blocks: Sequence[slice]) -> Callable[[int], list[int]]:
    sizes = np.array([block.stop - block.start for block in blocks])
    if sizes.sum() <= settings.NEIGHBORHOOD:
        return lambda block: [other for other in range(len(blocks)) if other != block]
    member = stacked([np.ones((size, 1)) for size in sizes])
    overlap = sparse.csr_array(member.T @ (information * information) @ member)
    scale = np.sqrt(overlap.diagonal()) + 1e-300
    budget = settings.SPARSE_NEIGHBORHOOD if sparse.issparse(information) else settings.NEIGHBORHOOD

    def neighbors(block: int) -> list[int]:
        span = slice(overlap.indptr[block], overlap.indptr[block + 1])
        coupled = overlap.indices[span]
        ranked = coupled[np.argsort(-overlap.data[span] / scale[coupled], kind="stable")]
        ranked = ranked[ranked != block]
        return [int(b) for b in ranked[np.cumsum(sizes[ranked]) <= max(budget, 12 * sizes.max())]]

    return neighbors
