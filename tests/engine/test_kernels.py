"""The vector loops against plain torch, on functions that know no statistics."""

import math
import os

import pytest
import torch
from torch.nn import functional

from torchlsdem import InputWarning
from torchlsdem.engine.backends.cpu import routines
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.padding import WIDTH
from torchlsdem.engine.recurrence import Recurrence, Total
from torchlsdem.engine.trees import leaves

CPU = torch.device("cpu")
DTYPES = [torch.float32, torch.float64]
EDGES = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-8, -1e-8, 30.0, -30.0, math.inf, -math.inf, math.nan]


def normal(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def values_and_gradients(kernel, *arguments):
    arguments = [argument.clone().requires_grad_() for argument in arguments]
    results = leaves(kernel(*arguments))
    real = [result for result in results if result.requires_grad]
    seeds = [normal(*result.shape, seed=7).to(result) for result in real]
    found = torch.autograd.grad(real, arguments, seeds, materialize_grads=True) if real else ()
    return results, found


def assert_same(make, *arguments):
    engine = Engine(CPU)
    ours, theirs = (values_and_gradients(make(each), *arguments) for each in (engine, Engine(CPU, False)))
    assert engine.name == "vector"
    tolerance = 2e-5 if arguments[0].dtype == torch.float32 else 1e-11
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


NAMES = """abs neg sqrt rsqrt reciprocal square exp exp2 expm1 log log2 log10 log1p sigmoid tanh sin cos tan
atan sinh cosh asinh erf erfc sign floor ceil round trunc relu nan_to_num"""
UNARY = {name: getattr(torch, name) for name in NAMES.split()} | {
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "fractional power": lambda x: x**0.7,
    "exponent": lambda x: 2.5**x,
    "clamp": lambda x: x.clamp(-0.5, 1.25),  # At a bound itself, torch's versions differ on the slope.
    "softplus": functional.softplus,
    "logsigmoid": functional.logsigmoid,
    "silu": functional.silu,
    "leaky_relu": functional.leaky_relu,
    "flags": lambda x: x.isfinite() * (x > 0) * x + x.isnan() - 1.0 * ((x < -1) | (x == 2)),
    "masked": lambda x: x.masked_fill(x < 0, 2.0),
    "detached": lambda x: x * x.detach(),
}
BINARY = {
    "arithmetic": lambda a, b: (a + b) * (a - 2 * b),
    "quotient": torch.div,
    "maximum": torch.maximum,
    "minimum": torch.minimum,
    "where": lambda a, b: torch.where(a > b, a, 3 * b),
    "power": torch.pow,
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_number_with_nan_and_infinities(name, dtype):
    x = torch.cat([torch.tensor(EDGES), 2 * normal(2 * WIDTH - len(EDGES))]).to(dtype).view(2, 1, WIDTH)
    assert_same(lambda engine: engine.map(UNARY[name]), x)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", BINARY)
def test_functions_of_two_numbers_with_nan_and_infinities(name, dtype):
    x = torch.tensor([0.0, 1.0, 2.0, 0.5, math.inf, -math.inf, math.nan, *normal(WIDTH - 7)], dtype=dtype)
    a, b = (grid[None].contiguous() for grid in torch.meshgrid(x, x, indexing="ij"))
    assert_same(lambda engine: engine.map(BINARY[name]), a, b)


@pytest.mark.parametrize("dtype", DTYPES)
def test_exp_and_log_keep_their_precision_over_the_whole_range(dtype):
    limits, engine = torch.finfo(dtype), Engine(CPU)
    x = torch.linspace(math.log(limits.tiny) - 20, math.log(limits.max) + 2, 4096, dtype=dtype).view(
        1, -1, WIDTH
    )
    close = {"rtol": 4 * limits.eps, "atol": limits.tiny * limits.eps * 2}
    torch.testing.assert_close(engine.map(torch.exp)(x), x.exp(), **close)
    torch.testing.assert_close(engine.map(torch.log)(x.exp()), x.exp().log(), **close)


POLYNOMIALS = {  # Each with the range that it is tried on.
    **dict.fromkeys(("sin", "cos"), (-1e4, 1e4)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.1, 1.1)),
    **dict.fromkeys(("tan", "atan", "sinh", "cosh", "asinh", "acosh", "lgamma"), (-50, 50)),
    **dict.fromkeys(("erf", "erfc"), (-8, 8)),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", POLYNOMIALS)
def test_polynomials_are_as_good_as_the_c_library(name, dtype):
    """Errors are relative, but near a zero of lgamma, which is a difference."""
    spread = torch.linspace(*POLYNOMIALS[name], 8192, dtype=dtype)
    powers = torch.logspace(-30, 30 if name in ("atan", "asinh", "acosh", "lgamma") else 0, 499, dtype=dtype)
    x = torch.cat([spread, powers, -powers, torch.tensor(EDGES * 2, dtype=dtype)]).view(1, -1, WIDTH)
    function, eps = getattr(torch, name), torch.finfo(dtype).eps
    found, expected = Engine(CPU).map(function)(x), function(x.double()).to(dtype)
    atol = 100 * eps if name == "lgamma" else torch.finfo(dtype).tiny
    torch.testing.assert_close(found, expected, rtol=50 * eps, atol=atol, equal_nan=True)


def test_the_angle_of_a_point_on_an_axis_or_at_infinity():
    x = torch.tensor([0.0, -0.0, 1.0, -1.0, 3.0, math.inf, -math.inf, math.nan], dtype=torch.float64)
    y, x = (grid[None].contiguous() for grid in torch.meshgrid(x, x, indexing="ij"))
    found = Engine(CPU).map(torch.atan2)(y, x)
    torch.testing.assert_close(found, torch.atan2(y, x), rtol=1e-15, atol=0, equal_nan=True)


def written_in_place(a, x):
    out = torch.zeros_like(x)
    out[..., 0] = x[..., 1]
    out[..., 1:] += a[..., 0, 1:] * x[..., :1]
    return out.mul_(2)


def definite(a):
    return a @ a.mT + torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)


SMALL = {
    "products": lambda a, x: (a @ a.mT @ x[..., None])[..., 0] + torch.einsum("...ij,...i->...j", a, x),
    "a constant matrix": lambda a, x: x @ normal(4, 3).to(x) + (a @ normal(4).to(x))[..., 1:],
    "layers": lambda a, x: functional.gelu(functional.linear(x, normal(5, 4).to(x), x.new_ones(5))),
    "activations": lambda a, x: (
        functional.elu(x) + functional.mish(x) + functional.softsign(x) + x.softmax(-1)
    ),
    "joins": lambda a, x: torch.cat([*x.split(1, -1)[::-1], torch.stack(x.unbind(-1), -1).roll(1, -1)], -1),
    "indices": lambda a, x: x[..., [2, 0, 0]] * functional.pad(x.flip(-1)[..., :2], (1, 0), value=2.0),
    "reductions": lambda a, x: x.sum(-1) + a.mean((-1, -2)) + x.prod(-1) + x.amax(-1) + x.logsumexp(-1),
    "running sums": lambda a, x: x.cumsum(-1) / x.norm(dim=-1, keepdim=True),
    "diagonals": lambda a, x: torch.diag_embed(x) + a.tril() * a.diagonal(dim1=-2, dim2=-1)[..., None],
    "cholesky": lambda a, x: torch.linalg.cholesky(definite(a)),
    "solve": lambda a, x: torch.linalg.solve(definite(a).flip(-1), x),
    "inverse": lambda a, x: (
        torch.linalg.inv(definite(a)) * torch.linalg.det(definite(a) / 4)[..., None, None]
    ),
    "special": lambda a, x: (x.abs() + 0.1).lgamma() + torch.atan2(x, a[..., 0]) + x % 0.7 + x.tanh().asin(),
    "layer norm": lambda a, x: (
        functional.layer_norm(a, (4, 4))[..., 0]
        + functional.layer_norm(x, (4,), x.new_full((4,), 2), x.new_ones(4))
    ),
    "in place": written_in_place,
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", SMALL)
def test_small_vectors_and_matrices(name, dtype):
    a, x = normal(2, 3, 8, 4, 4, dtype=dtype), normal(2, 3, 8, 4, dtype=dtype, seed=1)
    assert_same(lambda engine: engine.map(SMALL[name]), 0.5 * a, 0.8 * x)


def autoregression(reverse=False, joins=True):
    return Recurrence(
        lambda by_chain, by_lane, x: ((by_chain.exp() * by_lane * x).tanh(), x * by_chain),
        lambda before, element: element[0] * before + element[1],
        lambda before, after, element, by_chain, *_: (
            Total((before * after).sum(-1)),
            after / by_chain.exp(),
        ),
        (lambda one, two: (two[0] * one[0], two[0] * one[1] + two[1])) if joins else None,
        reverse,
    )


def arguments_of(chains, rows, lanes):
    shapes = (chains, 1, lanes, 2), (chains, 1, 1, 2), (1, 1, lanes, 1), (chains, rows, lanes, 2)
    return [normal(*shape, seed=seed) for seed, shape in enumerate(shapes)]


@pytest.mark.parametrize("joins", [True, False])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("size", [(3, 11, 32), (1, 1, 8), (2, 6, 5), (2, 2, 1)])
def test_scans_and_totals_over_arguments_that_broadcast(size, reverse, joins):
    assert_same(lambda engine: engine.scan(autoregression(reverse, joins)), *arguments_of(*size))


def test_a_total_is_added_up_in_float64():
    x = torch.full((1, 20_000, WIDTH), 0.1)
    assert float(Engine(CPU).map(Total)(x)[0, 0, 0]) == pytest.approx(20_000 * float(x[0, 0, 0]), rel=1e-12)


def test_other_sizes_are_not_compiled_again():
    engine = Engine(CPU)
    kernel = engine.scan(autoregression())
    values_and_gradients(kernel, *arguments_of(2, 5, WIDTH))
    spent = engine.seconds
    values_and_gradients(kernel, *arguments_of(7, 40, 64))
    assert engine.seconds == spent > 0


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(routines, "WORK_PER_THREAD", 1)
    found = [
        values_and_gradients(Engine(CPU, threads=threads).scan(autoregression()), *arguments_of(3, 500, 160))
        for threads in (1, 2, 5)
    ]
    torch.testing.assert_close(found[1:], [found[0]] * 2, rtol=0, atol=0)


def test_no_compiler_is_needed(monkeypatch):
    monkeypatch.setitem(os.environ, "PATH", "")
    assert_same(lambda engine: engine.map(lambda x: (x * 1.2345).sin()), normal(1, 2, WIDTH))


class Doubling(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x + 0)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x.sort(-1).values, "sort"),
        (lambda x: x * 2 if bool(x.sum() > 0) else x, "reading a tensor's value"),
        (Doubling.apply, "custom autograd function"),
        (lambda x: x @ x.new_ones(3, 2100) @ normal(2100, 2100), "so many operations"),
    ],
)
def test_what_the_loops_lack_runs_as_torch_and_is_named_once(function, named):
    engine, x = Engine(CPU), normal(2, 2, 16, 3)
    with pytest.warns(InputWarning, match=named) as caught:
        found = [values_and_gradients(engine.map(function), x) for _ in range(2)]
    assert len(caught) == 1 and engine.name == "torch"
    torch.testing.assert_close(found[1], values_and_gradients(function, x))


def test_arguments_that_do_not_broadcast_never_reach_a_loop():
    with pytest.raises(RuntimeError, match="must match"):
        Engine(CPU).map(torch.add)(normal(1, 2, 16), normal(1, 3, 16))
