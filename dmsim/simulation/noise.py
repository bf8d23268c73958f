"""A model's noise floor: the rounding of single precision, a text interface or a fine quantizer.

A model is sampled at closely spaced sizes of one disturbance, and a polynomial is fitted to what it
returns. Rounding leaves a residual that a higher degree does not reduce, whereas curvature does not
(Moré and Wild, "Estimating computational noise", 2011). A corner or a limit can leave one too, but
not at two sizes that are ten times apart. So can a fine ripple, such as a sine of a state in small
units, but that turns into a smooth curve when the sizes are spaced more closely still.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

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
# A ripple is sought over these spans of size, in units of the size that the residual stands for.
# A ripple is smooth, yet clearly curved, over a range of spans that is wider than their ratio.
_RIPPLE_SPANS = 4.0 ** np.arange(-2, 5)
# There a straight line leaves more than the first share of the residual, and the second fit less
# than the second share of that. One rounding step in the span leaves several times more.
_CURVED, _SMOOTH = 0.02, 0.03
# A function is cheap to evaluate, and each of its results is judged alone, so it gets many samples.
_EVALUATIONS = 16


class Rounding(NamedTuple):
    """The rms rounding in each channel, and the channel's response over the size that causes it.

    `scale` is the size over which the model is a smooth curve: 1, unless it has a fine ripple.
    """

    levels: Array
    gains: Array
    scale: float = 1.0


def rounding(sample: Callable[[Array], Array], count: int) -> Rounding:
    """The rounding in some channels.

    `sample(sizes)` gives the response to each of `count` sizes, indexed [size, record, channel].
    """
    # Uneven spacing cannot keep step with a quantizer or a ripple.
    places = (np.arange(count) + np.pi ** np.arange(1, count + 1) % 1) / count

    def residual(values: Array, degree: int) -> Array:
        basis = np.linalg.qr(np.vander(places, degree + 1))[0]
        left = values - np.einsum("ik,jk,jrc->irc", basis, basis, values)
        return np.sqrt((left**2).sum(axis=0).mean(axis=0) / (count - degree - 1))

    def spread(start: float, span: float) -> Array:
        return np.nan_to_num(sample(start + span * places), posinf=0.0, neginf=0.0)

    def ripple_span(channel: int, level: float, gain: float) -> float:
        """The span of size over which the residual is a smooth curve; 0 if it never is."""
        for span in np.unique(np.minimum(_RIPPLE_SPANS * level / gain, _SPREAD * PROBES[0]))[::-1]:
            values = spread(PROBES[0], span)
            curved = residual(values, 1)[channel]
            if curved < _CURVED * level:
                break
            # Between two rounding steps the model is smooth too, but no more curved than overall.
            sharper = curved > _CURVATURE * bends[0][channel] * (span / (_SPREAD * PROBES[0])) ** 2
            if sharper and residual(values, _HIGHER_DEGREE)[channel] < _SMOOTH * min(curved, level):
                return float(span)
        return 0.0

    levels, gains, bends = list[Array](), list[Array](), list[Array]()
    for probe in PROBES:
        values = spread(probe, _SPREAD * probe)
        largest, level = np.abs(values).max(axis=(0, 1)), residual(values, _HIGHER_DEGREE)
        rough = residual(values, _DEGREE) < _CURVATURE * level
        # At the larger size curvature may hide the rounding. There a residual only has to exist.
        levels.append(level * (level > _DOUBLE_PRECISION * largest) * (rough | bool(levels)))
        gains.append(largest / probe)
        bends.append(residual(values, 1))
        if not levels[0].any():
            break
    level = np.min(levels, axis=0)
    spans = (ripple_span(k, level[k], gains[0][k]) for k in np.flatnonzero(level).tolist())
    if span := next(filter(None, spans), 0.0):
        # A signal is small only against the ripple, so the rounding is measured on that scale.
        fine = rounding(lambda sizes: sample(span * sizes), count)
        return Rounding(fine.levels, fine.gains / span, span * fine.scale)
    return Rounding(level, gains[0])


def function_rounding(evaluate: Evaluator) -> Rounding:
    """`rounding` for each of a model's results, as its states and taps move away from the trim."""
    at_trim, direction = evaluate(evaluate.nominal), np.zeros(len(evaluate.nominal))
    direction[: evaluate.n] = np.maximum(np.abs(evaluate.nominal[: evaluate.n]), 1.0)
    direction[evaluate.offsets] = np.maximum(np.abs(at_trim[evaluate.after]), 1.0)
    direction *= 1 + np.cos(2.4 * np.arange(len(direction))) / 2  # Unequal, so none cancel.

    def sample(sizes: Array) -> Array:
        return (evaluate.each(evaluate.nominal + sizes[:, None] * direction) - at_trim)[:, None]

    try:
        with np.errstate(all="ignore"):
            levels, gains, scale = rounding(sample, _EVALUATIONS)
    except Exception:  # The model refuses a point that no run may ever reach.
        return Rounding(0 * at_trim, 0 * at_trim)
    return Rounding(levels * (levels > _DOUBLE_PRECISION * np.abs(at_trim)), gains, scale)
