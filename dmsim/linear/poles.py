"""Which poles are not stable, and whether rounding could change that.

With a sample time, matrices and poles are in delta form: a pole p stands for z = 1 + p·dt.
"""

from __future__ import annotations

import cmath
import math

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from dmsim.linear.arrays import EPS, Array, eigenvalues

# The relative error of an entry, or an eigenvalue, that comes of a few floating-point operations.
ROUNDING = 8 * EPS
# In rad/s. A pole this slow takes most of a day to double, so it can pass for an integrator.
STILL = 1e-5
# Less relative damping than this cannot be told from none.
_UNDAMPED = 1e-10
# Poles this much slower than the fastest get few digits from one eigenvalue problem.
_STIFF = 1e-7
# Rounding moves even a fivefold pole by less than this share of A's largest entry.
_MOST_SCATTER = 1e-3
_POLES_NAMED = 4
_POLES_TESTED = 4


def not_stable(poles: Array, errors: list[float], dt: float) -> list[complex]:
    """The poles that are on or beyond the stability boundary, or within their error of it."""
    # For a sample time, the left side is (|z|² − 1)/(2·dt).
    return [
        pole
        for pole, error in zip(poles.tolist(), errors, strict=True)
        if pole.real + (dt / 2 * abs(pole) + _UNDAMPED) * abs(pole) >= -error
    ]


def refined_modes(
    a: Array, poles: Array, vectors: Array, error: float, dt: float
) -> tuple[Array, Array, list[float]]:
    """The modes, and how far rounding can move each pole, which is at most `error`.

    The slow modes of a stiff matrix are taken from A⁻¹, of which they are the largest.
    """
    unchanged = poles, vectors, [error] * len(poles)
    if not len(a) or np.abs(poles).min() >= _STIFF * np.abs(a).max():
        return unchanged
    factors, pivots, singular = lapack.dgetrf(a)
    inverse = lapack.dgetri(factors, pivots)[0]
    if singular or not np.isfinite(inverse).all():
        return unchanged
    values, left, right = linalg.eig(inverse, left=True)
    slow = np.abs(values) > np.sqrt(np.abs(values).max() / np.abs(poles).max())
    left, right = left[:, slow], right[:, slow]
    spread = np.abs(left) * (_entry_sizes(a, dt) @ np.abs(right))
    # The floor keeps a repeated pole, whose two vectors are orthogonal, from seeming unknown.
    overlap = np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-8)
    fast = np.argsort(np.abs(poles))[slow.sum() :]
    errors = np.r_[np.minimum(ROUNDING * spread.sum(axis=0) / overlap, error), [error] * len(fast)]
    return np.r_[1 / values[slow], poles[fast]], np.c_[right, vectors[:, fast]], errors.tolist()


def rounding_could_destabilize(a: Array, poles: Array, dt: float, low: float) -> bool:
    """Whether rounding each entry of A could put a pole on the boundary, at `low` or above.

    It cannot at s if ε·ρ(|(sI − A)⁻¹|·|A|) < 1 (Bauer and Skeel), however the poles repeat. That
    is tested beside the poles that are nearest to the boundary.
    """
    if not len(a):
        return False
    reach = _MOST_SCATTER * lapack.dlange("M", a)
    near = [p for p in poles.tolist() if p.real + dt / 2 * abs(p) ** 2 > -reach and 1 + p * dt]
    moving = [p for pole in near if pole.imag >= 0 and abs(p := in_s(pole, dt)) >= low]
    nearest = sorted(moving, key=lambda p: -p.real)[:_POLES_TESTED]
    for frequency in {max(abs(pole.imag), low) for pole in nearest}:
        s = np.expm1(1j * frequency * dt) / dt if dt else 1j * frequency
        try:
            condition = np.abs(np.linalg.inv(s * np.eye(len(a)) - a)) @ _entry_sizes(a, dt)
        except np.linalg.LinAlgError:
            return True
        if EPS * condition.sum(axis=1).max() > 1 and EPS * np.abs(eigenvalues(condition)).max() > 1:
            return True
    return False


def _entry_sizes(a: Array, dt: float) -> Array:
    """The sizes of the numbers that were rounded, before the delta form took 1 off the diagonal."""
    return np.abs(a) + (np.eye(len(a)) / dt if dt else 0.0)


def in_s(pole: complex, dt: float) -> complex:
    """The continuous pole that moves in the same way."""
    return cmath.log(1 + dt * pole) / dt if dt else pole


def time_to_double(poles: list[complex], dt: float) -> float:
    """The shortest time, in seconds, in which any of these modes doubles."""
    growth = max(in_s(pole, dt).real for pole in poles)
    return math.log(2) / growth if growth > 0 else math.inf


def counted(poles: int) -> str:
    """A number of poles, in words."""
    return "a pole" if poles == 1 else f"{poles} poles"


def described(poles: list[complex], dt: float) -> str:
    """How many poles there are, and where the worst lie."""
    upper = sorted({p for p in poles if p.imag >= 0}, key=lambda p: -p.real)
    places = [1 + dt * p if dt else p for p in upper[:_POLES_NAMED]]
    digits = 7 if dt else 4
    texts = [f"{p.real + 0:.{digits}g}" + (f" ± {p.imag:.4g}j" if p.imag else "") for p in places]
    more = " and more" if len(upper) > _POLES_NAMED else ""
    return f"{counted(len(poles))} at {'z' if dt else 's'} = {', '.join(texts)}{more}"
