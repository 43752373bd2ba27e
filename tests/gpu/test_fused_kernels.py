"""The GPU's kernels against plain torch on the CPU, in values and gradients."""

import math
import re

import pytest
import torch

from tests.engine.test_arrays import LARGE, matrices, riccati
from tests.engine.test_kernels import (
    BINARY,
    CPU,
    DTYPES,
    EDGES,
    SMALL,
    UNARY,
    arguments_of,
    autoregression,
    normal,
    values_and_gradients,
)
from torchlsdem.engine.backends.cuda import launches, threads
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.recurrence import Total
from torchlsdem.engine.trees import mapped


def on(device, kernel, *arguments):
    found = values_and_gradients(kernel, *(argument.to(device) for argument in arguments))
    return mapped(lambda tensor: tensor.detach().cpu(), found)


def assert_same(device, make, *arguments):
    engine = Engine(torch.device(device))
    ours, theirs = on(device, make(engine), *arguments), on(CPU, make(Engine(CPU, False)), *arguments)
    assert engine.name == "cuda"
    tolerance = 2e-5 if arguments[0].dtype == torch.float32 else 1e-11
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_number_with_nan_and_infinities(name, dtype, device):
    x = torch.cat([torch.tensor(EDGES), 2 * normal(70 - len(EDGES))]).to(dtype).view(2, 1, 35)
    assert_same(device, lambda engine: engine.map(UNARY[name]), x)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two_numbers_with_nan_and_infinities(name, dtype, device):
    x = torch.tensor([0.0, 1.0, 2.0, 0.5, math.inf, -math.inf, math.nan, *normal(6)], dtype=dtype)
    a, b = (grid[None] for grid in torch.meshgrid(x, x, indexing="ij"))
    assert_same(device, lambda engine: engine.map(BINARY[name]), a, b)


@pytest.mark.parametrize("name", SMALL)
def test_small_vectors_and_matrices(name, device):
    a, x = normal(2, 3, 7, 4, 4, dtype=torch.float32), normal(2, 3, 7, 4, dtype=torch.float32, seed=1)
    assert_same(device, lambda engine: engine.map(SMALL[name]), 0.5 * a, 0.8 * x)


@pytest.mark.parametrize(("size", "dtype"), [(5, torch.float32), (13, torch.float64)])
@pytest.mark.parametrize("name", LARGE)
def test_large_matrices(name, size, dtype, device):
    assert_same(device, lambda engine: engine.map(LARGE[name]), *matrices(size, dtype, lanes=19))


@pytest.mark.parametrize("most", [0, 2**16], ids=["in a tensor", "in local memory"])
@pytest.mark.parametrize("name", ["views", "solves", "totals"])
def test_either_kind_of_workspace(name, most, device, monkeypatch):
    monkeypatch.setattr(threads, "MOST_LOCAL_BYTES", most)
    assert_same(device, lambda engine: engine.map(LARGE[name]), *matrices(9, torch.float64, (1, 1, 1), 5))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [(3, 11, 43), (1, 1, 64), (2, 6, 65), (2, 2, 1)])
def test_scans_over_arguments_that_broadcast(size, reverse, device):
    assert_same(device, lambda engine: engine.scan(autoregression(reverse)), *arguments_of(*size))


@pytest.mark.parametrize("reverse", [False, True])
def test_scans_that_carry_matrices(reverse, device):
    def scan(engine):
        return lambda start, *rest: engine.scan(riccati(reverse))((start, start.mT, 2 * start), *rest)

    shapes = (2, 1, 9, 7, 7), (2, 5, 9, 7, 7), (1, 1, 9, 7, 7)
    assert_same(device, scan, *(normal(*shape, seed=seed) / 3 for seed, shape in enumerate(shapes)))


def with_sums(by_chain, by_lane, x):
    terms = (by_chain.exp() * by_lane * x).tanh()
    return Total(terms), terms * by_lane.sin(), Total(x.float().square())


@pytest.mark.parametrize(("ample", "runs"), [(2**18, 11), (500, 4), (150, 2), (10, 1)])
def test_a_map_adds_up_its_threads_parts_however_its_rows_are_shared_out(ample, runs, device, monkeypatch):
    seen, counted = set(), launches.Launch.runs
    monkeypatch.setattr(launches, "AMPLE_THREADS", ample)
    monkeypatch.setattr(launches.Launch, "runs", lambda *given: seen.add(counted(*given)) or counted(*given))
    arguments = (x.float() for x in arguments_of(3, 11, 43)[1:])
    assert_same(device, lambda engine: engine.map(with_sums), *arguments)
    assert seen == {runs}


def test_a_sum_in_float32_loses_no_more_than_its_terms_have(device, monkeypatch):
    monkeypatch.setattr(launches, "AMPLE_THREADS", 1)
    x = torch.full((1, 20_000, 3), 0.1)
    x[0, 5, 1], x[0, 7, 2] = -math.inf, math.nan
    found = Engine(torch.device(device)).map(Total)(x.to(device)).cpu()
    assert abs(float(x[0, :, 0].cumsum(0, dtype=torch.float64)[-1]) - sum(x[0, :, 0].numpy())) > 0.1
    torch.testing.assert_close(found, x.double().sum(1, True), rtol=2**-24, atol=0, equal_nan=True)


def test_a_row_of_float32_has_no_float64_in_it(gpu, device):
    Engine(torch.device(device)).map(lambda x: Total(x.exp()))(normal(1, 9, 4).float().to(device))
    ptx = gpu.loaded[-1]
    row = re.search(r"(?s)([$\w]+):.*bra\s+\1;", ptx)[0]  # from a label to the jump back to it
    assert "f32" in row and "f64" not in row
