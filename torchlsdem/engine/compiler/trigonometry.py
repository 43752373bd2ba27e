"""The circular functions of a Scalar and their inverses, with their derivatives."""

import math

from torchlsdem.engine.compiler.elementary import clamp, polynomial
from torchlsdem.engine.compiler.graph import DOUBLE, SINGLE, Scalar, where

# π / 2 in three parts. The first two are so short that their products with up to 2²⁰ turns are exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE_TERMS = {SINGLE: 5, DOUBLE: 9}
_ARCTANGENT_TERMS = {SINGLE: 9, DOUBLE: 20}


def _is_odd(whole: Scalar) -> Scalar:
    return (0.5 * whole).apply("floor") < 0.5 * whole


def _sine_and_cosine(x: Scalar) -> tuple[Scalar, Scalar]:
    """Past a million turns, they are those of an x that is off in its last digit."""
    rest = x.to(DOUBLE)
    quarters = (rest * (2 / math.pi)).apply("rint")
    for part in _QUARTER_TURN:
        rest = rest - quarters * part
    rest, terms = clamp(rest.to(x.kind), -0.8, 0.8), range(_SINE_TERMS[x.kind])
    quarters = (quarters - 4 * (0.25 * quarters).apply("floor")).to(x.kind)
    sine = rest * polynomial(rest * rest, [(-1) ** k / math.factorial(2 * k + 1) for k in terms])
    cosine = polynomial(rest * rest, [(-1) ** k / math.factorial(2 * k) for k in terms])
    sine, cosine = where(_is_odd(quarters), cosine, sine), where(_is_odd(quarters), -sine, cosine)
    return where(quarters > 1, -sine, sine).as_costly(), where(quarters > 1, -cosine, cosine).as_costly()


def sin(x: Scalar) -> Scalar:
    sine, cosine = _sine_and_cosine(x)
    return sine.with_slopes((x, cosine))


def cos(x: Scalar) -> Scalar:
    sine, cosine = _sine_and_cosine(x)
    return cosine.with_slopes((x, -sine))


def tan(x: Scalar) -> Scalar:
    sine, cosine = _sine_and_cosine(x)
    value = sine / cosine
    return value.with_slopes((x, 1 + value * value))


def _is_negative(x: Scalar) -> Scalar:
    """As its sign bit says, for a zero too."""
    return (x < 0) | (1 / x < 0)


def _angle(y: Scalar, x: Scalar) -> Scalar:
    """The series is that of half the angle to the nearer axis."""
    rise, run = abs(y), abs(x)
    ratio = where(rise > run, run, rise) / where(rise > run, rise, run)
    ratio = where(rise.equals(run), where(rise.equals(0), rise, 1), ratio)
    half = ratio / (1 + (1 + ratio * ratio).sqrt())
    terms = [2 * (-1) ** k / (2 * k + 1) for k in range(_ARCTANGENT_TERMS[x.kind])]
    angle = half * polynomial(half * half, terms)
    angle = where(rise > run, math.pi / 2 - angle, angle)
    angle = where(_is_negative(x), math.pi - angle, angle)
    return where(_is_negative(y), -angle, angle).as_costly()


def atan2(y: Scalar, x: Scalar) -> Scalar:
    size = x * x + y * y
    return _angle(y, x).with_slopes((y, x / size), (x, -y / size))


def atan(x: Scalar) -> Scalar:
    return _angle(x, x.like(1)).with_slopes((x, 1 / (1 + x * x)))


def asin(x: Scalar) -> Scalar:
    other = ((1 - x) * (1 + x)).sqrt()
    return _angle(x, other).with_slopes((x, 1 / other))


def acos(x: Scalar) -> Scalar:
    other = ((1 - x) * (1 + x)).sqrt()
    return _angle(other, x).with_slopes((x, -1 / other))
