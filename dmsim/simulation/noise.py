"""A model's noise floor: the rounding of single precision, a text interface or a fine quantizer.

A model is sampled at closely spaced sizes of one disturbance, and a polynomial is fitted to what it
returns. Rounding leaves a residual that a higher degree does not reduce, whereas curvature does not
(Moré and Wild, "Estimating computational noise", 2011). A corner or a limit can leave one too, but
not at two sizes that are ten times apart.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmsim.linear.arrays import Array
from dmsim.modeling.tracing.evaluation import Evaluator

# The two sizes of disturbance, as shares of the states' own size. Both span many rounding steps of
# a model with five digits or more.
PROBES = (1e-3, 1e-2)
# Each size is varied by up to this share.
_SPREAD = 0.3
# The degree of the fit, and of the second fit that tells rounding from curvature.
_DEGREE, _HIGHER_DEGREE = 2, 4
# A residual that the second fit cuts by more than this factor was curvature.
_CURVATURE = 4
# A residual below this share of the response is the rounding of double precision, and is ignored.
_DOUBLE_PRECISION = 1e-10
# A function is cheap to evaluate, and each of its results is judged alone, so it gets many samples.
_EVALUATIONS = 16


def rounding(sample: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
    """The rms rounding in each channel, and the channel's largest response to a size of 1.

    `sample(sizes)` gives the response to each of `count` sizes, indexed [size, record, channel].
    """
    # Uneven spacing cannot keep step with a quantizer.
    places = np.sort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)

    def residual(values: Array, degree: int) -> Array:
        basis = np.linalg.qr(np.vander(places, degree + 1))[0]
        left = values - np.einsum("ik,jk,jrc->irc", basis, basis, values)
        return np.sqrt((left**2).sum(axis=0).mean(axis=0) / (count - degree - 1))

    levels, gains = list[Array](), list[Array]()
    for probe in PROBES:
        values = np.nan_to_num(sample(probe * (1 + _SPREAD * places)), posinf=0.0, neginf=0.0)
        largest, level = np.abs(values).max(axis=(0, 1)), residual(values, _HIGHER_DEGREE)
        rough = residual(values, _DEGREE) < _CURVATURE * level
        # At the larger size curvature may hide the rounding. There a residual only has to exist.
        levels.append(level * (level > _DOUBLE_PRECISION * largest) * (rough | bool(levels)))
        gains.append(largest / probe)
        if not levels[0].any():
            break
    return np.min(levels, axis=0), gains[0]


def function_rounding(evaluate: Evaluator) -> tuple[Array, Array]:
    """`rounding` for each of a model's results, as its states and taps move away from the trim."""
    at_trim, direction = evaluate(evaluate.nominal), np.zeros(len(evaluate.nominal))
    direction[: evaluate.n] = np.maximum(np.abs(evaluate.nominal[: evaluate.n]), 1.0)
    direction[evaluate.offsets] = np.maximum(np.abs(at_trim[evaluate.after]), 1.0)
    direction *= 1 + np.cos(2.4 * np.arange(len(direction))) / 2  # Unequal, so none cancel.

    def sample(sizes: Array) -> Array:
        return (evaluate.each(evaluate.nominal + sizes[:, None] * direction) - at_trim)[:, None]

    try:
        with np.errstate(all="ignore"):
            levels, gains = rounding(sample, _EVALUATIONS)
    except Exception:  # The model refuses a point that no run may ever reach.
        return 0 * at_trim, 0 * at_trim
    return levels * (levels > _DOUBLE_PRECISION * np.abs(at_trim)), gains
