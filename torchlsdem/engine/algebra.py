"""Linear algebra for very many very small matrices.

A latent state has a handful of components, while a batch has up to millions of states. LAPACK and BLAS
pay a call per matrix, cannot go into a vector loop, and raise or wait for the device on failure. These
functions unroll the small dimension into elementwise operations instead. A failure gives NaN in that
matrix alone, which the accept step rejects.

Matrices are [..., q, q] and vectors [..., q]. A "root" is a lower triangular L with covariance L Lᵀ.
"""

import math

import torch
from torch import Tensor

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
EIGH_BATCH = 2**14  # On CUDA, cuSOLVER is reported to fail on more than about 32,000 matrices at once.


def total(x: Tensor) -> Tensor:
    """Sum over the last axis, at no cost when it has one entry."""
    return x.squeeze(-1) if x.shape[-1] == 1 else x.sum(-1)


def matvec(a: Tensor, x: Tensor) -> Tensor:
    if a.shape[-1] == 1:
        return a.squeeze(-1) * x
    return (a * x.unsqueeze(-2)).sum(-1)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    if a.shape[-1] == 1:
        return a * b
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


def invert_root(root: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return root.reciprocal()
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
    white = matvec(invert_root(root), deviation)
    return -0.5 * total(white * white) - (log_det(root) + deviation.shape[-1] * LOG_SQRT_2PI)


def root_from_partials(partials: Tensor, size: int) -> Tensor:
    """The root of the correlation matrix with these canonical partial correlations, listed row by row."""
    rows, entries = [], iter(partials.unbind(-1))
    for i in range(size):
        row, left = [], partials.new_ones(partials.shape[:-1])
        for _ in range(i):
            partial = next(entries)
            row.append(partial * left)
            left = left * (1 - partial * partial).sqrt()
        rows.append([*row, left])
    return _lower(rows)


def partials_of(correlation: Tensor) -> Tensor:
    """The inverse of `root_from_partials`, from the correlation matrix itself."""
    root = cholesky(correlation)
    left = (root * root).flip(-1).cumsum(-1).flip(-1).sqrt()
    rows, columns = torch.tril_indices(root.shape[-1], root.shape[-1], -1)
    return root[..., rows, columns] / left[..., rows, columns]


def eigh(a: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of symmetric matrices. This one is LAPACK's, and only for warm-up."""
    if a.shape[:-2].numel() <= EIGH_BATCH:
        return torch.linalg.eigh(a)
    parts = [torch.linalg.eigh(part) for part in a.reshape(-1, *a.shape[-2:]).split(EIGH_BATCH)]
    values, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return values.view(a.shape[:-1]), vectors.view(a.shape)
