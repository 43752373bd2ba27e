"""Matrices that are too large to unroll, as loops over memory, against plain torch."""

import math

import pytest
import torch

from tests.engine.test_kernels import CPU, DTYPES, assert_same, normal, values_and_gradients
from torchlsdem.engine import algebra
from torchlsdem.engine.backends.cpu import routines
from torchlsdem.engine.backends.cpu.assembly import Assembler
from torchlsdem.engine.compiler.program import Program
from torchlsdem.engine.compiler.tracing import with_gradient_of
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.recurrence import Recurrence, Total


def definite(a):
    return algebra.square(a) + algebra.identity(a)


LARGE = {
    "products": lambda a, b, x: algebra.matvec(a @ b.mT @ a, x) + algebra.matvec(b, x),
    "a stack of products": lambda a, b, x: (
        algebra.matvec(a[..., None, :, :], b) + (a[..., :2, None, :] @ torch.stack([a, a * b], -3)).sum(-3)
    ),
    "arithmetic": lambda a, b, x: ((a @ b).tanh() * x[..., None] - x[..., None, :1]).exp() / (2 + b.abs()),
    "flags": lambda a, b, x: (torch.where(a @ b > a, a, b * x[..., None]), a @ b < 0),
    "views": lambda a, b, x: (
        algebra.side_by_side((a @ b).tril(), (a @ b).mT.flip(-1)[..., ::2], torch.diag_embed(x), b) * 2
    ),
    "sums": lambda a, b, x: (
        (a @ b).sum(-1) * (a * b).sum((-2, -1))[..., None] + (a @ a).amax(-2) + b.mean(-2)
    ),
    "totals": lambda a, b, x: (Total(a @ b), Total(b.expand_as(a))),
    "cholesky": lambda a, b, x: algebra.cholesky(definite(a) + definite(b)),
    "singular cholesky": lambda a, b, x: algebra.cholesky(
        definite(a) * (mask := torch.arange(a.shape[-1], device=a.device) != 1) * mask[:, None], singular=True
    ),
    "solves": lambda a, b, x: (
        algebra.solve_root(algebra.cholesky(definite(a)), algebra.side_by_side(b, x[..., None]))
        + algebra.solve_root(algebra.cholesky(definite(b)), a, transposed=True)[..., :1]
    ),
    "inverse": lambda a, b, x: (
        algebra.invert(definite(a)),
        algebra.normal_log_density(x, algebra.cholesky(definite(b))),
    ),
    "packed": lambda a, b, x: algebra.unpacked(algebra.packed(a @ b) + 1) * a,
    "another's gradient": lambda a, b, x: with_gradient_of(a @ b, (a @ a).detach() * b),
    "precisions": lambda a, b, x: ((a @ b).double() * 2).to(a.dtype) @ a,
}


def matrices(size, dtype, shared=(2, 1, 1), lanes=32):
    shapes = (2, 2, lanes, size, size), (*shared, size, size), (1, 1, lanes, size)
    return [normal(*shape, dtype=dtype, seed=seed) / size for seed, shape in enumerate(shapes)]


@pytest.mark.parametrize(("size", "dtype"), [(5, torch.float32), (13, torch.float64)])
@pytest.mark.parametrize("name", LARGE)
def test_large_matrices(name, size, dtype):
    assert_same(lambda engine: engine.map(LARGE[name]), *matrices(size, dtype))


@pytest.mark.parametrize("shared", [(1, 1, 1), (2, 1, 8), (1, 2, 8)])
@pytest.mark.parametrize("name", ["views", "solves", "totals"])
def test_a_matrix_that_is_known_earlier_or_for_all_lanes(name, shared):
    assert_same(lambda engine: engine.map(LARGE[name]), *matrices(9, torch.float64, shared, 8))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("lanes", [3, 32])
def test_a_processor_with_few_registers(lanes, dtype, monkeypatch):
    monkeypatch.setattr(routines, "_has_wide_registers", lambda: False)
    assert_same(lambda engine: engine.map(LARGE["solves"]), *matrices(11, dtype, lanes=lanes))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_frozen_layer_of_100_000_weights(dtype):
    first, wide = (normal(rows, 320, dtype=dtype, seed=rows) / rows for rows in (2, 320))

    def network(x):
        return ((x @ first).tanh() @ wide.T * wide[0]).tanh() @ first.T

    assert_same(lambda engine: engine.map(network), normal(2, 2, 16, 2, dtype=dtype))


def riccati(reverse=False):
    """Its second carry takes the first's place, turned about, which a copy in place would spoil."""
    return Recurrence(
        lambda a, b: (a @ b, b),
        lambda before, row: (row[0] @ before[1] @ row[0].mT + row[1], before[0].mT, before[2] + row[0]),
        lambda before, after, *_: (
            Total(algebra.log_det(algebra.cholesky(definite(after[0])))),
            before[2] * after[1],
        ),
        reverse=reverse,
    )


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [4, 7])
def test_scans_that_carry_matrices(size, reverse):
    def scan(engine):
        return lambda start, *rest: engine.scan(riccati(reverse))((start, start.mT, 2 * start), *rest)

    shapes = (2, 1, 32, size, size), (2, 5, 32, size, size), (1, 1, 32, size, size)
    assert_same(scan, *(normal(*shape, seed=seed) / 3 for seed, shape in enumerate(shapes)))


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("fault", [math.nan, math.inf, -1.0])
def test_a_matrix_without_a_root_spoils_no_other(fault, compile):
    a = definite(normal(1, 1, 32, 8, 8))
    a[0, 0, 5, 3, 3], a[0, 0, 5, 4, 3] = fault, fault
    (found,), (gradient,) = values_and_gradients(Engine(CPU, compile).map(algebra.invert), a)
    assert found[0, 0].isfinite().all((1, 2)).tolist() == [lane != 5 for lane in range(32)]
    assert gradient[0, 0, torch.arange(32) != 5].isfinite().all()


def test_threads_have_workspaces_of_their_own(monkeypatch):
    monkeypatch.setattr(routines, "WORK_PER_THREAD", 1)
    given = matrices(12, torch.float32, lanes=640)
    found = [
        values_and_gradients(Engine(CPU, threads=threads).map(LARGE["solves"]), *given) for threads in (1, 4)
    ]
    torch.testing.assert_close(*found, rtol=0, atol=0)


def test_the_code_does_not_grow_with_the_matrices():
    def lines(size):
        a, b, _ = matrices(size, torch.float32, lanes=1)
        program = Program(Recurrence.of_map(lambda a, b: algebra.invert(definite(a)) @ b), (), (a, b))
        return Assembler(program.gradient_loop((True, True), (True,)), 8).text.count("\n")

    assert lines(48) < 1.2 * lines(12)
