"""Linear algebra for very many very small matrices.

A latent state has a handful of components, while a batch has up to millions of states. LAPACK and BLAS
pay a call per matrix, so for up to three rows these functions use elementwise operations instead. Either way
nothing raises or waits for the device. A failure gives NaN in that matrix alone, which is then rejected.

Matrices are [..., q, q] and vectors [..., q]. A "root" is a lower triangular L with covariance L Lᵀ.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
MOST_UNROLLED = 3  # rows


def total(x: Tensor) -> Tensor:
    """Sum over the last axis, at no cost when it has one entry."""
    return x.squeeze(-1) if x.shape[-1] == 1 else x.sum(-1)


def matvec(a: Tensor, x: Tensor) -> Tensor:
    if a.shape[-1] == 1:
        return a.squeeze(-1) * x
    if a.shape[-1] > MOST_UNROLLED:
        return matmul(a, x.unsqueeze(-1)).squeeze(-1)
    return (a * x.unsqueeze(-2)).sum(-1)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[-1] == 1:
        return a * b
    if a.shape[-1] > MOST_UNROLLED:
        dtype = torch.promote_types(a.dtype, b.dtype)
        return a.to(dtype) @ b.to(dtype)
    return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)


def square(root: Tensor) -> Tensor:
    """L Lᵀ."""
    return matmul(root, root.mT)


def diagonal_matrix(x: Tensor) -> Tensor:
    return x.unsqueeze(-1) if x.shape[-1] == 1 else torch.diag_embed(x)


def diagonal(a: Tensor) -> Tensor:
    return a.diagonal(dim1=-2, dim2=-1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def packed(a: Tensor) -> Tensor:
    """The lower triangle, row by row."""
    rows, columns = torch.tril_indices(*a.shape[-2:], device=a.device)
    return a.flatten(-2).index_select(-1, rows * a.shape[-1] + columns)


def unpacked(triangle: Tensor) -> Tensor:
    """The symmetric matrix with this `packed` triangle."""
    index = torch.arange(size := math.isqrt(2 * triangle.shape[-1]), device=triangle.device)
    row, column = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return triangle.index_select(-1, (row * (row + 1) // 2 + column).flatten()).unflatten(-1, (size, size))


def side_by_side(*matrices: Tensor) -> Tensor:
    """The columns of each in turn. The leading axes broadcast."""
    shape = torch.broadcast_shapes(*(matrix.shape[:-1] for matrix in matrices))
    return torch.cat([matrix.expand(*shape, -1) for matrix in matrices], -1)


def _from_columns(columns: list[Tensor]) -> Tensor:
    """A lower triangular matrix. Each column starts on the diagonal."""
    return torch.stack([pad(column, (k, 0)) for k, column in enumerate(columns)], -1)


def _lower(rows: list[list[Tensor]]) -> Tensor:
    zero = torch.zeros_like(rows[0][0])
    return torch.stack([torch.stack(row + [zero] * (len(rows) - len(row)), -1) for row in rows], -2)


def sqrt_or_zero(x: Tensor) -> Tensor:
    """0 with a gradient of 0 where x is not positive."""
    return torch.where(x <= 0, 0, torch.where(x <= 0, 1, x).sqrt())


def cholesky(a: Tensor, singular: bool = False) -> Tensor:
    """With `singular`, a direction that has no variance gets a column of zeros in place of NaN."""
    sqrt = sqrt_or_zero if singular else torch.sqrt
    if a.shape[-1] == 1:
        return sqrt(a)
    if a.shape[-1] > MOST_UNROLLED:
        if singular:
            return _singular_cholesky(a)
        root, failure = torch.linalg.cholesky_ex(a)
        return torch.where(failure[..., None, None] == 0, root, torch.nan)
    rows: list[list[Tensor]] = []
    for i in range(a.shape[-1]):
        rows.append([])
        for j in range(i + 1):
            rest = a[..., i, j]
            for k in range(j):
                rest = rest - rows[i][k] * rows[j][k]
            if i == j:
                rows[i].append(sqrt(rest))
            else:
                rows[i].append(
                    rest / (torch.where(rows[j][j] == 0, torch.inf, rows[j][j]) if singular else rows[j][j])
                )
    return _lower(rows)


def _singular_cholesky(rest: Tensor) -> Tensor:
    columns = []
    for _ in range(rest.shape[-1]):
        pivot = sqrt_or_zero(rest[..., :1, 0])
        columns.append(column := rest[..., 0] / torch.where(pivot == 0, torch.inf, pivot))
        rest = (
            rest[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
            if column.shape[-1] > 1
            else rest
        )
    return _from_columns(columns)


def solve_root(root: Tensor, b: Tensor, transposed: bool = False) -> Tensor:
    """L⁻¹ b for a matrix b, or else L⁻ᵀ b."""
    if root.shape[-1] > MOST_UNROLLED:
        return torch.linalg.solve_triangular(root.mT if transposed else root, b, upper=transposed)  # type: ignore[no-any-return]
    return matmul(invert_root(root).mT if transposed else invert_root(root), b)


def invert_root(root: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return root.reciprocal()
    if root.shape[-1] > MOST_UNROLLED:
        return solve_root(root, identity(root))
    rows: list[list[Tensor]] = []
    for i in range(root.shape[-1]):
        pivot = root[..., i, i].reciprocal()
        rows.append([-pivot * sum(root[..., i, k] * rows[k][j] for k in range(j, i)) for j in range(i)])
        rows[i].append(pivot)
    return _lower(rows)


def precision_of(root: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹."""
    return square(invert_root(root).mT)


def invert(a: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    return a.reciprocal() if a.shape[-1] == 1 else precision_of(cholesky(a))


def log_det(root: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return root.log().squeeze((-2, -1))
    return diagonal(root).log().sum(-1)


def normal_log_density(deviation: Tensor, root: Tensor) -> Tensor:
    white = matvec(invert_root(root), deviation)  # One root often serves many deviations.
    return -0.5 * total(white * white) - (log_det(root) + deviation.shape[-1] * LOG_SQRT_2PI)


def root_from_partials(partials: Tensor, size: int) -> Tensor:
    """The root of the correlation matrix with these canonical partial correlations, listed row by row."""
    columns, left = [], partials.new_ones(*partials.shape[:-1], size)
    for j in range(size - 1):
        rows = torch.arange(j + 1, size, device=partials.device)
        below = partials.index_select(-1, rows * (rows - 1) // 2 + j)
        columns.append(torch.cat([left[..., :1], below * left[..., 1:]], -1))
        left = left[..., 1:] * (1 - below * below).sqrt()
    return _from_columns([*columns, left])


def partials_of(correlation: Tensor) -> Tensor:
    """The inverse of `root_from_partials`, from the correlation matrix itself."""
    root = cholesky(correlation)
    left = (root * root).flip(-1).cumsum(-1).flip(-1).sqrt()
    rows, columns = torch.tril_indices(root.shape[-1], root.shape[-1], -1)
    return root[..., rows, columns] / left[..., rows, columns]


def eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of symmetric matrices. This one is LAPACK's, and only for warm-up.

    It runs on the CPU: for many small matrices cuSOLVER is reported to need gigabytes, and then to fail.
    """
    values, vectors = torch.linalg.eigh(a.cpu())
    return values.to(a.device), vectors.to(a.device)
