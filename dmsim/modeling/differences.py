"""Finite differences of a model, on both sides of a point."""

from __future__ import annotations

import numpy as np

from dmsim.linear.arrays import EPS, Array
from dmsim.modeling.tracing.evaluation import Evaluator

# The rounding error of a result, relative to its terms: that of a few dozen operations.
ROUNDOFF = 32 * EPS
_MULTIPLES = np.array([1.0, -1.0, 2.0, -2.0])


class Differences:
    """Slopes from one and two steps to each side of `args`, indexed [result, column].

    Attributes:
        central: The fourth-order central difference.
        left, right: The second-order one-sided differences.
        spread: How far the estimates disagree, which bounds the error of `central`.
        curvature: How much the slope changes from one step to two, on the worse side.
        outer: The slope from one step to two, which a jump at the point itself does not enter.
        steepest: The larger of the two slopes over one step.
    """

    def __init__(self, evaluate: Evaluator, args: Array, columns: Array, steps: Array) -> None:
        rows = np.tile(args, (4, len(columns), 1))
        rows[:, np.arange(len(columns)), columns] += _MULTIPLES[:, None] * steps
        values = evaluate.each(rows.reshape(-1, len(args))).reshape(4, len(columns), -1)
        ratios = (values - evaluate(args)) / (_MULTIPLES[:, None] * steps)[:, :, None]
        up, down, far_up, far_down = ratios.transpose(0, 2, 1)
        self.steps = steps
        self.left, self.right = 2 * down - far_down, 2 * up - far_up
        self.curvature = np.maximum(np.abs(far_up - up), np.abs(far_down - down))
        near, far = (up + down) / 2, (far_up + far_down) / 2
        self.central = (4 * near - far) / 3
        self.spread = np.maximum(np.abs(self.left - self.right), np.abs(far - near))
        self.outer = 2 * far - near
        self.steepest = np.maximum(np.abs(up), np.abs(down))


class Stencil:
    """Differences about one point, with steps relative to each argument's size.

    The size is the argument's own value, or 1 if that is less.
    """

    def __init__(self, evaluate: Evaluator, args: Array, columns: Array) -> None:
        self.evaluate, self.args, self.columns = evaluate, args, columns
        self.results = evaluate(args)
        self.magnitudes = np.abs(args)
        # An offset is 0, but it is added to its tap, whose value sets the rounding.
        self.magnitudes[evaluate.offsets] = np.abs(self.results[evaluate.after])
        self.sizes = np.maximum(self.magnitudes[columns], 1.0)

    def differences(self, step: float, among: Array | slice = slice(None)) -> Differences:
        """The differences over this relative step, for all of the columns or some."""
        at = self.magnitudes[self.columns]
        # No step is so small that it changes only the last few bits of its argument.
        steps, at = np.maximum(step * self.sizes, 1e-11 * at)[among], at[among]
        exact_steps = (at + steps) - at
        return Differences(self.evaluate, self.args, self.columns[among], exact_steps)
