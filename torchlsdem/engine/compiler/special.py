"""The error function and the logarithm of the gamma function of a Scalar, with their derivatives."""

import math
from functools import cache

import numpy as np
import scipy.special

from torchlsdem.engine.compiler.elementary import clamp, exp, log, polynomial
from torchlsdem.engine.compiler.graph import DOUBLE, SINGLE, Scalar, where
from torchlsdem.engine.compiler.trigonometry import sin, tan

_ERFCX_TERMS = {SINGLE: 11, DOUBLE: 24}
_ERF_TERMS = {SINGLE: 7, DOUBLE: 13}
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_FAR = {SINGLE: 3, DOUBLE: 10}  # from which that series is right to rounding


@cache
def _erfcx_series(kind: str) -> list[float]:
    """(1 + x / 3) erfcx x is smooth in u = (3 − x) / (3 + x), from u = 1 at 0 to −1 at infinity."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda u: scipy.special.erfcx(3 * (1 - u) / (1 + u)) * 2 / (1 + u), _ERFCX_TERMS[kind] - 1
    )
    return list(np.polynomial.chebyshev.cheb2poly(series.coef))


def erfcx(x: Scalar) -> Scalar:
    """e^(x²) erfc x."""
    share = 3 / (3 + abs(x))
    value = share * polynomial(2 * share - 1, _erfcx_series(x.kind))
    if x.op != "abs":
        value = where(x < 0, 2 * exp(x * x) - value, value)
    return value.as_costly().with_slopes((x, 2 * x * value - 2 / math.sqrt(math.pi)))


def erfc(x: Scalar) -> Scalar:
    bell = exp(-(x * x))
    tail = erfcx(abs(x)) * bell
    return where(x < 0, 2 - tail, tail).with_slopes((x, -2 / math.sqrt(math.pi) * bell))


def erf(x: Scalar) -> Scalar:
    terms = [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(_ERF_TERMS[x.kind])]
    value = where(abs(x) < 0.5, 2 / math.sqrt(math.pi) * x * polynomial(x * x, terms), 1 - erfc(x))
    return value.with_slopes((x, 2 / math.sqrt(math.pi) * exp(-(x * x))))


def _off_whole(x: Scalar) -> Scalar:
    """π times the distance from the nearest whole number."""
    return math.pi * (x - x.apply("rint"))


def lgamma(x: Scalar) -> Scalar:
    """Stirling's series, after reflecting a negative argument and taking a small one up by Γ's recurrence."""
    positive, steps = where(x < 0, 1 - x, x), _FAR[x.kind]
    small = clamp(positive, None, steps)
    far = where(positive < steps, positive + steps, positive)
    divisor = where(positive < steps, math.prod([small + k for k in range(1, steps)], start=small), 1)
    series = polynomial(1 / (far * far), _STIRLING) / far + (0.5 * math.log(2 * math.pi) - 0.5)
    divisor = where(x < 0, divisor * math.pi / abs(sin(_off_whole(x))), divisor)
    value = (far - 0.5) * (log(far) - 1) + series - log(divisor)
    value = where(abs(x).equals(math.inf), math.inf, where(x < 0, -value, value))
    return value.as_costly().with_slopes((x, _digamma(x)))


def _digamma(x: Scalar) -> Scalar:
    """Ten steps of its recurrence and then Stirling's series, after reflecting a negative argument."""
    positive = where(x < 0, 1 - x, x)
    far = positive + 10
    tail = polynomial(1 / (far * far), [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760])
    value = log(far) - 0.5 / far - tail - sum(1 / (positive + k) for k in range(10))
    return where(x < 0, value - math.pi / tan(_off_whole(x)), value)
