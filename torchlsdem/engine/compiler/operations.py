"""What torch's operations do to Scalars, by their names in ATen.

An operation that is in none of these tables is tried through torch's own decomposition into simpler ones.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from torchlsdem.engine.compiler import elementary as el
from torchlsdem.engine.compiler import special, trigonometry
from torchlsdem.engine.compiler.graph import Scalar, Unsupported, where


def _trunc(x: Scalar) -> Scalar:
    return where(x < 0, -(-x).apply("floor"), x.apply("floor"))


def _divide(a: Scalar, b: Scalar, rounding_mode: str | None = None) -> Scalar:
    return {None: a / b, "floor": (a / b).apply("floor"), "trunc": _trunc(a / b)}[rounding_mode]


def _clamp(x: Scalar, low: Scalar | float | None = None, high: Scalar | float | None = None) -> Scalar:
    """As in torch, a NaN passes through but its gradient does not."""
    return el.clamp(where(el.is_nan(x), x.with_slopes(), x), low, high)


def _elu(x: Scalar, alpha: Any = 1.0, scale: Any = 1.0, input_scale: Any = 1.0) -> Scalar:
    return scale * where(x > 0, x, alpha * el.expm1(input_scale * el.clamp(x, None, 0)))


def _softplus(x: Scalar, beta: Any = 1.0, threshold: Any = 20.0) -> Scalar:
    return where(beta * x > threshold, x, el.softplus(beta * x) / beta)


def _xlogy(x: Scalar, y: Scalar) -> Scalar:
    value = where(x.equals(0) & ~el.is_nan(y), 0, x * el.log(y))
    return value.with_slopes((x, where(x.equals(0) & (y <= 0), 0, el.log(y))), (y, x / y))


# Their arguments are brought to the kind of the result first.
ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - b * _divide(a, b, "floor"),
    "fmod": lambda a, b: a - b * _divide(a, b, "trunc"),
    "neg": operator.neg,
    "abs": abs,
    "sign": el.sign,
    "sgn": el.sign,
    "reciprocal": lambda x: 1 / x,
    "sqrt": Scalar.sqrt,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "pow": el.power,
    "exp": el.exp,
    "exp2": lambda x: el.exp(x * math.log(2)),
    "expm1": el.expm1,
    "log": el.log,
    "log2": lambda x: el.log(x) / math.log(2),
    "log10": lambda x: el.log(x) / math.log(10),
    "log1p": el.log1p,
    "xlogy": _xlogy,
    "sigmoid": el.sigmoid,
    "tanh": el.tanh,
    "softplus": _softplus,
    "silu": lambda x: x * el.sigmoid(x),
    "relu": lambda x: where(x <= 0, 0, x),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, slope * x),
    "elu": _elu,
    "special_erfcx": special.erfcx,
    "mish": lambda x: x * el.tanh(el.softplus(x)),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: -(-x).apply("floor"),
    "round": lambda x: x.apply("rint"),
    "trunc": _trunc,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "maximum": el.maximum,
    "minimum": el.minimum,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "detach": Scalar.with_slopes,
    **dict.fromkeys(("logical_and", "bitwise_and"), operator.and_),
    **dict.fromkeys(("logical_or", "bitwise_or"), operator.or_),
    **dict.fromkeys(("logical_not", "bitwise_not"), operator.invert),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: (a | b) & ~(a & b)),
    **{name: getattr(el, name) for name in ("sinh", "cosh", "asinh", "acosh", "atanh")},
    **{name: getattr(trigonometry, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "lgamma")},
}

# Their arguments are brought to a common kind, and they give flags.
COMPARISONS: dict[str, Callable[..., Scalar]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Scalar.equals,
    "ne": lambda a, b: ~a.equals(b),
    "isnan": el.is_nan,
    "isinf": lambda x: abs(x).equals(math.inf),
}

# What joins two entries, and the result for none.
REDUCTIONS: dict[str, tuple[Callable[[Scalar, Scalar], Scalar], float]] = {
    "sum": (operator.add, 0),
    "prod": (operator.mul, 1),
    "amax": (el.maximum, -math.inf),
    "amin": (el.minimum, math.inf),
    "all": (operator.and_, 1),
    "any": (operator.or_, 0),
}

# These only move entries about, so torch itself runs them, on the nodes' numbers. The positions are those
# of the arguments that hold entries. Any other tensor is an index, and must be constant.
MOVEMENTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(
        "alias as_strided cat clone diag_embed diagonal expand flip gather index index_select permute "  # noqa: SIM905
        "repeat roll select slice split split_with_sizes squeeze squeeze_ stack t t_ transpose transpose_ "
        "tril triu unbind unfold unsqueeze unsqueeze_ view _unsafe_view _reshape_alias zero_".split(),
        (0,),
    ),
    **dict.fromkeys(("copy_", "select_scatter", "slice_scatter"), (0, 1)),
    **dict.fromkeys(("index_put", "index_put_"), (0, 2)),
    **dict.fromkeys(("index_copy", "index_copy_"), (0, 3)),
}


def cholesky(a: np.ndarray) -> np.ndarray:
    """Of one matrix of Scalars. Like torch's, its gradient treats the matrix as symmetric."""
    root = np.full(a.shape, a[0, 0].like(0))
    for i, j in zip(*np.tril_indices(len(a)), strict=True):
        half = a[i, j].like(0.5)
        rest = a[i, j].with_slopes((a[i, j], half), (a[j, i], half)) - sum(root[i, :j] * root[j, :j])
        root[i, j] = rest.sqrt() if i == j else rest / root[j, j]
    return root


def substitute(a: np.ndarray, b: np.ndarray, upper: bool = False) -> np.ndarray:
    """a⁻¹ b for a triangular a, of which the other triangle is not read."""
    if upper:
        return substitute(a[::-1, ::-1], b[::-1])[::-1]
    x = b.copy()
    for i, j in np.ndindex(b.shape):
        terms = (a[i, k] * x[k, j] for k in range(i) if x[k, j].value != 0)
        rest: Any = reduce(operator.sub, terms, b[i, j])
        x[i, j] = rest if rest.value == 0 else rest * (1 / a[i, i])
    return x


def solve(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, Scalar]:
    """a⁻¹ b and the determinant of a, by elimination. Each lane picks its own pivots."""
    size, rows, swap = len(a), np.concatenate([a, b], 1), np.frompyfunc(where, 3, 1)
    determinant = a[0, 0].like(1)
    for k in range(size):
        for i in range(k + 1, size):
            is_larger = abs(rows[i, k]) > abs(rows[k, k])
            rows[[k, i], k:] = swap(is_larger, rows[[i, k], k:], rows[[k, i], k:])
            determinant = where(is_larger, -determinant, determinant)
        determinant = determinant * rows[k, k]
        rows[k, k + 1 :] = rows[k, k + 1 :] / rows[k, k]
        rows[k + 1 :, k + 1 :] -= np.outer(rows[k + 1 :, k], rows[k, k + 1 :])
    for k in reversed(range(size)):
        rows[:k, size:] -= np.outer(rows[:k, k], rows[k, size:])
    return rows[:, size:], determinant


def reduced(name: str, entries: np.ndarray, axes: tuple[int, ...], none: Scalar) -> np.ndarray:
    """With the reduced axes kept, at length 1. `none` is any Scalar of the result's kind."""
    join, empty = REDUCTIONS[name]
    shape = [1 if axis in axes else size for axis, size in enumerate(entries.shape)]
    if not math.prod(shape):
        raise Unsupported(f"{name} of an empty tensor")
    groups = np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    results = [reduce(join, group) if len(group) else none.like(empty) for group in groups]
    return np.array(results, dtype=object).reshape(shape)
