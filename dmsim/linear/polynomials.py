"""A transfer function's coefficients, and what their rounding does to its slow roots."""

from __future__ import annotations

from fractions import Fraction
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dmsim.linear.arrays import EPS, Array

# In continuous time, the last coefficients are rounding error if they change the polynomial by less
# than this share, even at the frequency of its next root.
_NEGLIGIBLE = 1e-9
# With a sample time, they are if they lie within this many times their own rounding error.
_WITHIN_ROUNDING = 8
# A value counts as known where it is this many times its rounding error.
_KNOWN = 1000
# Powers of z − 1 suit poles whose mean lies beyond this. A delay's, at z = 0, are left as they are.
_NEAR_ONE = 0.6
# The binomial coefficients of a higher order swamp every digit.
_HIGHEST_SHIFTED = 60
# From force to position through an integral law makes three; no real system has many more.
_MOST_AT_ORIGIN = 4


class Entry(NamedTuple):
    """A numerator and a monic denominator of one length, in powers of s, z or, if `shifted`, z − 1.

    `rounded` says that a root was moved onto the origin. Below `resolution`, in rad/s, the
    coefficients do not fix the response. `errors` bounds the rounding error of each of `den`.
    """

    num: Array
    den: Array
    errors: Array
    shifted: bool = False
    rounded: bool = False
    resolution: float = 0.0


def prepared(num: Array, den: Array, dt: float) -> Entry:
    """A transfer function in the form that keeps its digits.

    Converting from state space leaves a root at the origin just beside it. Where an integrator
    cancels that root, the sign of the error would decide stability, so the root is put back.
    """
    num = np.pad(num, (len(den) - len(num), 0))
    entry = _sampled(num, den, dt) if dt else _continuous(num, den)
    lead = entry.den[0]
    return entry._replace(
        num=entry.num / lead, den=entry.den / lead, errors=entry.errors / abs(lead)
    )


def _continuous(num: Array, den: Array) -> Entry:
    # Capping the frequency of comparison at 1 rad/s keeps the slow roots of a very stiff system.
    cap = min(1.0, _root_sizes(den).max(initial=0.0) or 1.0)
    cleaned = [_zeroed(p, _negligible_terms(p, cap)) for p in (num, den)]
    rounded = not np.array_equal(cleaned, [num, den])
    return Entry(cleaned[0], cleaned[1], EPS * np.abs(den), rounded=rounded)


def _root_sizes(polynomial: Array) -> Array:
    """|cₖ/c₀|^(1/k), the largest of which is about the size of the largest root."""
    return np.abs(polynomial[1:] / polynomial[0]) ** (1 / np.arange(1, len(polynomial)))


def _negligible_terms(polynomial: Array, cap: float) -> int:
    """How many of the last coefficients are rounding error."""
    rising = polynomial[::-1]
    for count in range(min(len(rising) - 1, _MOST_AT_ORIGIN), 0, -1):
        if rising[count]:
            frequency = 1 / max(_root_sizes(rising[count:]).max(initial=0.0), 1 / cap)
            terms = np.abs(rising[: count + 1]) * frequency ** np.arange(count + 1)
            if terms[:-1].sum() < _NEGLIGIBLE * terms[-1]:
                return count
    return 0


def _zeroed(polynomial: Array, count: int) -> Array:
    return np.append(polynomial[: len(polynomial) - count], np.zeros(count))


def _sampled(num: Array, den: Array, dt: float) -> Entry:
    """Roots that crowd z = 1 show only in the last digits of coefficients in powers of z."""
    shifted = len(den) > 1 and -den[1] / den[0] > _NEAR_ONE * (len(den) - 1)
    if not shifted:
        cores = [core for p in (num, den) if 0 < len(core := np.trim_zeros(p)) <= _HIGHEST_SHIFTED]
        radii = [_resolution(_about_one(p), EPS * _about_one(np.abs(p))) for p in cores]
        return Entry(num, den, EPS * np.abs(den), resolution=max(radii, default=0.0) / dt)
    num_errors, den_errors = EPS * _about_one(np.abs(num)), EPS * _about_one(np.abs(den))
    num, den = _about_one(num), _about_one(den)
    # A numerator is often the difference of two polynomials as large as the denominator.
    zeros = _lost_terms(num, num_errors + den_errors)
    if 0 < zeros < len(num) and abs(num[-zeros - 1]) > _KNOWN * den_errors[-zeros - 1]:
        num_errors = num_errors + den_errors
    cleaned = [_zeroed(p, _lost_terms(p, e)) for p, e in ((num, num_errors), (den, den_errors))]
    rounded = not np.array_equal(cleaned, [num, den])
    radius = max(_resolution(num, num_errors), _resolution(den, den_errors))
    return Entry(cleaned[0], cleaned[1], den_errors, True, rounded, radius / dt)


def _lost_terms(polynomial: Array, errors: Array) -> int:
    """How many of the last coefficients cannot be told from zero."""
    known = np.abs(polynomial) > _WITHIN_ROUNDING * errors
    return int(known[::-1].argmax()) if known.any() else len(polynomial)


def _resolution(polynomial: Array, errors: Array) -> float:
    """The distance from z = 1 within which no term stands clear of the last one's error."""
    rising, floor = np.abs(polynomial[::-1]), _KNOWN * errors[-1]
    powers = np.flatnonzero(rising)
    if rising[0] > floor or not powers.any():
        return 0.0
    powers = powers[powers > 0]
    return float(((floor / rising[powers]) ** (1 / powers)).min())


def _about_one(polynomial: Array) -> Array:
    """The coefficients in powers of z − 1, computed exactly and then rounded."""
    terms = [Fraction(coefficient) for coefficient in polynomial.tolist()]
    for count in range(len(terms), 1, -1):
        terms[:count] = accumulate(terms[:count])
    return np.array(terms, dtype=float)
