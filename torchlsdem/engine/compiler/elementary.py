"""Elementary functions of a Scalar, with their derivatives, for every argument that IEEE arithmetic has.

The exponential and the logarithm, and what follows from them, are polynomials that run on all lanes at once.
The rest call the C library lane by lane.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import special

from torchlsdem.engine.compiler.graph import DOUBLE, SINGLE, Scalar, where

# log 2 in two parts, the first so short that its product with an exponent is exact.
_LOG_2 = {SINGLE: (0.693359375, -2.12194440e-4), DOUBLE: (0.6931471803691238, 1.9082149292705877e-10)}
_EXP_RANGE = {SINGLE: (-104.0, 89.0), DOUBLE: (-746.0, 710.0)}  # past these it is 0 or infinite
_EXP_TERMS = {SINGLE: 8, DOUBLE: 14}
_ERFCX_TERMS = {SINGLE: 11, DOUBLE: 24}
_LOG_TERMS = {SINGLE: 4, DOUBLE: 10}
_SMALLEST_NORMAL = {SINGLE: 2.0**-126, DOUBLE: 2.0**-1022}


def polynomial(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """Even and odd powers are summed apart, which halves the chain of operations that wait on each other."""
    square, halves = x * x, []
    for part in (coefficients[::2], coefficients[1::2]):
        total = x.like(part[-1])
        for coefficient in part[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def is_nan(x: Scalar) -> Scalar:
    return ~x.equals(x)


def sign(x: Scalar) -> Scalar:
    return where(x > 0, x.like(1), where(x < 0, x.like(-1), 0))


def clamp(x: Scalar, low: Scalar | float | None = None, high: Scalar | float | None = None) -> Scalar:
    for bound, is_past in ((low, Scalar.__lt__), (high, Scalar.__gt__)):
        if bound is not None:
            x = where(is_past(x, bound) | is_nan(x.like(bound)), bound, x)
    return x


def maximum(a: Scalar, b: Scalar) -> Scalar:
    """A tie shares the gradient equally."""
    share, other = (where(u.equals(v), u.like(0.5), where(u < v, u.like(0), 1)) for u, v in ((a, b), (b, a)))
    return where((a > b) | is_nan(a), a, b).with_slopes((a, share), (b, other))


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return -maximum(-a, -b)


def _exponential(x: Scalar) -> tuple[Scalar, Scalar]:
    """eˣ and eˣ − 1."""
    bounded, (coarse, fine) = clamp(x, *_EXP_RANGE[x.kind]), _LOG_2[x.kind]
    power = (bounded * (1 / math.log(2))).apply("rint")
    rest = bounded - power * coarse - power * fine
    series = rest * polynomial(rest, [1 / math.factorial(k) for k in range(1, _EXP_TERMS[x.kind])])
    half = (0.5 * power).apply("floor")  # In two factors, the result can overflow and be subnormal.
    value = (series + 1) * half.apply("two_to") * (power - half).apply("two_to")
    return value, where(power.equals(0), series, value - 1)


def exp(x: Scalar) -> Scalar:
    value = _exponential(x)[0].as_costly()
    return value.with_slopes((x, value))


def expm1(x: Scalar) -> Scalar:
    value = _exponential(x)[1].as_costly()
    return value.with_slopes((x, value + 1))


def log(x: Scalar) -> Scalar:
    is_tiny = x < _SMALLEST_NORMAL[x.kind]
    normal = where(is_tiny, x * 2.0**60, x)
    mantissa, power = normal.apply("mantissa"), normal.apply("exponent") - where(is_tiny, x.like(60), 0)
    z = (mantissa - 1) / (mantissa + 1)
    value = z * polynomial(z * z, [2 / (2 * k + 1) for k in range(_LOG_TERMS[x.kind])]) + power * math.log(2)
    edge = where(x.equals(0), x.like(-math.inf), math.nan)
    return where(x > 0, where(x < math.inf, value, x), edge).as_costly().with_slopes((x, 1 / x))


def log1p(x: Scalar) -> Scalar:
    """The ratio undoes the rounding of 1 + x (Goldberg 1991)."""
    whole = 1 + x
    value = where(whole.equals(1) | whole.equals(math.inf), x, log(whole) * (x / (whole - 1)))
    return value.with_slopes((x, 1 / whole))


def sigmoid(x: Scalar) -> Scalar:
    value = 1 / (1 + exp(-x))
    return value.with_slopes((x, value * (1 - value)))


def softplus(x: Scalar) -> Scalar:
    return (clamp(x, 0) + log1p(exp(-abs(x)))).with_slopes((x, sigmoid(x)))


def tanh(x: Scalar) -> Scalar:
    decay = expm1(-2 * abs(x))
    value = -sign(x) * decay / (decay + 2)
    return value.with_slopes((x, 1 - value * value))


@cache
def _erfcx_series(kind: str) -> list[float]:
    """(1 + x / 3) erfcx x is smooth in u = (3 − x) / (3 + x), from u = 1 at 0 to −1 at infinity."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda u: special.erfcx(3 * (1 - u) / (1 + u)) * 2 / (1 + u), _ERFCX_TERMS[kind] - 1
    )
    return list(np.polynomial.chebyshev.cheb2poly(series.coef))


def erfcx(x: Scalar) -> Scalar:
    """e^(x²) erfc x."""
    share = 3 / (3 + abs(x))
    value = share * polynomial(2 * share - 1, _erfcx_series(x.kind))
    if x.op != "abs":
        value = where(x < 0, 2 * exp(x * x) - value, value)
    return value.as_costly().with_slopes((x, 2 * x * value - 2 / math.sqrt(math.pi)))


def power(x: Scalar, y: Scalar) -> Scalar:
    value = _power(x, y)
    by_base = where(y.equals(0), 0, y * _power(x, y - 1))
    return value.with_slopes((x, by_base), (y, where(x.equals(0) & (y >= 0), 0, value * log(x))))


def _power(x: Scalar, y: Scalar) -> Scalar:
    if y.value is not None and abs(y.value) <= 8 and (y.value.is_integer() or abs(y.value) == 0.5):
        value = x.sqrt() if abs(y.value) == 0.5 else math.prod([x] * int(abs(y.value)), start=x.like(1))
        return 1 / value if y.value < 0 else value
    size = where(y.equals(0) | abs(x).equals(1), 1, exp(y * log(abs(x))))
    is_whole = y.apply("floor").equals(y)
    is_odd = is_whole & ~(0.5 * y).apply("floor").equals(0.5 * y)
    return where(x < 0, where(is_whole | x.equals(-math.inf), where(is_odd, -size, size), math.nan), size)


def _library(name: str, slope: Callable[[Scalar, Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    """`slope` takes the argument and the value."""

    def function(x: Scalar) -> Scalar:
        value = _call(name, x)
        return value.with_slopes((x, slope(x, value)))

    return function


def _call(name: str, *arguments: Scalar) -> Scalar:
    first, *rest = (argument.to(DOUBLE) for argument in arguments)
    return first.apply(f"call {name}", *rest).to(arguments[0].kind).as_costly()


def atan2(y: Scalar, x: Scalar) -> Scalar:
    size = x * x + y * y
    return _call("atan2", y, x).with_slopes((y, x / size), (x, -y / size))


def _digamma(x: Scalar) -> Scalar:
    """Ten steps of its recurrence and then Stirling's series, after reflecting a negative argument."""
    positive = where(x < 0, 1 - x, x)
    far = positive + 10
    tail = polynomial(1 / (far * far), [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760])
    value = log(far) - 0.5 / far - tail - sum(1 / (positive + k) for k in range(10))
    return where(x < 0, value - math.pi / _call("tan", math.pi * x), value)


LIBRARY = {
    name: _library(name, slope)
    for name, slope in {
        "sin": lambda x, _: _call("cos", x),
        "cos": lambda x, _: -_call("sin", x),
        "tan": lambda _, value: 1 + value * value,
        "asin": lambda x, _: 1 / (1 - x * x).sqrt(),
        "acos": lambda x, _: -1 / (1 - x * x).sqrt(),
        "atan": lambda x, _: 1 / (1 + x * x),
        "sinh": lambda x, _: _call("cosh", x),
        "cosh": lambda x, _: _call("sinh", x),
        "asinh": lambda x, _: 1 / (x * x + 1).sqrt(),
        "acosh": lambda x, _: 1 / (x * x - 1).sqrt(),
        "atanh": lambda x, _: 1 / (1 - x * x),
        "erf": lambda x, _: 2 / math.sqrt(math.pi) * exp(-(x * x)),
        "erfc": lambda x, _: -2 / math.sqrt(math.pi) * exp(-(x * x)),
        "lgamma": lambda x, _: _digamma(x),
    }.items()
}
