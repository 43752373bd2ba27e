"""The exponential and the logarithm of a Scalar, and what follows from them, with their derivatives.

Like those of `trigonometry` and `special`, they take every argument that IEEE arithmetic has. They are
polynomials in the graph, which run on all lanes at once and need no library on any device.
"""

import math
from collections.abc import Sequence

from torchlsdem.engine.compiler.graph import DOUBLE, SINGLE, Scalar, where

# log 2 in two parts, the first so short that its product with an exponent is exact.
_LOG_2 = {SINGLE: (0.693359375, -2.12194440e-4), DOUBLE: (0.6931471803691238, 1.9082149292705877e-10)}
_EXP_RANGE = {SINGLE: (-104.0, 89.0), DOUBLE: (-746.0, 710.0)}  # past these it is 0 or infinite
_EXP_TERMS = {SINGLE: 8, DOUBLE: 14}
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


def _sinh_and_cosh(x: Scalar) -> tuple[Scalar, Scalar]:
    up, down = _exponential(x), _exponential(-x)
    return 0.5 * (up[1] - down[1]), 0.5 * (up[0] + down[0])


def sinh(x: Scalar) -> Scalar:
    value, slope = _sinh_and_cosh(x)
    return value.with_slopes((x, slope))


def cosh(x: Scalar) -> Scalar:
    slope, value = _sinh_and_cosh(x)
    return value.with_slopes((x, slope))


def asinh(x: Scalar) -> Scalar:
    size, root = abs(x), (x * x + 1).sqrt()
    value = where(size > 1e9, log(size) + math.log(2), log1p(size + x * x / (1 + root)))
    return where(x < 0, -value, value).with_slopes((x, 1 / root))


def acosh(x: Scalar) -> Scalar:
    value = log1p(x - 1 + (x - 1).sqrt() * (x + 1).sqrt())
    return value.with_slopes((x, 1 / (x * x - 1).sqrt()))


def atanh(x: Scalar) -> Scalar:
    return (0.5 * (log1p(x) - log1p(-x))).with_slopes((x, 1 / (1 - x * x)))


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
