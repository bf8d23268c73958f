"""The trims of many cases, by the same damped Newton steps from the same guess as a single trim.

A case is left out if that is not plain sailing: if it ends on a bound, or its trim is not unique.
"""

from __future__ import annotations

import numpy as np

from dmsim.batched.cases import Cases
from dmsim.linear.arrays import Array, diagonal
from dmsim.modeling import root_finding
from dmsim.modeling.layout import Values

_MOST_STEPS = 30
# The steps solve the normal equations. This much is added to their diagonal, so that where a
# saturation hides a slope the step is that of least norm.
_DAMPING = 1e-14
# The scaled equations clearly fix the unknowns if their normal matrix has an inverse below this.
_CLEARLY_UNIQUE = 1e11
# A slope with less than this share of each equation's terms is what a saturation has left.
_STRAY = 1e-6
# As in a single trim, a step that gains too little is shortened by this factor.
_SHORTER = 0.4


def trims(cases: Cases) -> tuple[Array, Array]:
    """The cases that were trimmed, and their states and inputs over (entry, case)."""
    own, search = cases.equations, _Search(cases)
    values, found = search.start.copy(), np.zeros(len(cases), bool)
    # Drifting states keep their guesses, unless the trim needs them to move.
    drifting = [k for k in own.unknown.tolist() if own.names[k] in cases.model._trim.drift]
    attempts = [[k for k in own.unknown.tolist() if k not in drifting]]
    attempts += [own.unknown.tolist()] * search.program.has_slopes_along(drifting)
    left = np.arange(len(cases))
    for unknown in attempts:
        if left.size and unknown:
            values[:, left] = search.start[:, left]
            met, sound = search.solve(values, left, unknown)
            low, high = own.low[unknown, None], own.high[unknown, None]
            sound &= ((low < values[unknown]) & (values[unknown] < high)).all(axis=0)
            found[search.nearest(values, np.flatnonzero(sound), unknown)] = True
            left = left[~met[left]]
    return np.flatnonzero(found), values[:, found]


class _Search:
    def __init__(self, cases: Cases) -> None:
        self.cases, self.own, model = cases, cases.equations, cases.model
        own, names = self.own, self.own.names
        self.program = cases.program(own.rows.tolist(), range(len(names)))
        self.start = np.repeat(own.start[:, None], len(cases), axis=1)
        self.targets = np.repeat(own.targets[:, None], len(cases), axis=1)
        for name in cases.cases[0].inputs:
            self.start[names.index(name)] = [case.inputs[name] for case in cases.cases]
        for name, pin in model._trim.fix.items():
            if isinstance(pin, str):
                plain = pin in model.params
                row = [(case.params if plain else Values(case.params))[pin] for case in cases.cases]
                if name in names:
                    self.start[names.index(name)] = row
                else:
                    self.targets[own.labels.index(name)] = row

    def _assess(self, values: Array, among: Array) -> tuple[Array, Array]:
        """The residuals over (case, equation), and their slopes over (case, equation, entry)."""
        results, slopes = self.cases.slopes(self.program, self.cases.at(values), among)
        rows, states = np.nonzero(self.own.own)
        results[rows] -= values[states]
        slopes[rows, states] -= 1.0
        return (results - self.targets[:, among]).T.copy(), slopes.transpose(2, 0, 1).copy()

    def solve(self, values: Array, among: Array, unknown: list[int]) -> tuple[Array, Array]:
        """Move these cases' `values` to a root. Mark the met ones, and the sound."""
        own, count = self.own, len(self.cases)
        reached, solved = np.zeros((2, count), bool)
        # Each case's last accepted point, its step from there, and what that step must beat.
        origin, step = values[unknown].T.copy(), np.zeros((count, len(unknown)))
        length, before = np.ones(count), np.full(count, np.inf)
        weights = np.zeros((count, len(own.rows)))
        for _ in range(_MOST_STEPS):
            residual, slopes = self._assess(values[:, among], among)
            here, sizes = np.abs(values[:, among]).T.copy(), np.abs(slopes)
            total = sizes.sum(axis=2)
            terms = (sizes @ here[..., None])[..., 0] + np.where(total, total.clip(max=1), 1e-3)
            met = (np.abs(residual) <= root_finding._TOLERANCE * terms).all(axis=1)
            finite = np.isfinite(terms).all(axis=1)
            squares = np.square(weights[among] * residual).sum(axis=1)
            gained = finite & (met | (squares < before[among] * (1 - 1e-3 * length[among])))

            # Rows and columns are scaled so that the largest entry of each is about 1.
            moving, residual = slopes.take(unknown, axis=2)[gained], residual[gained]
            scale = np.maximum(here[gained][:, None, unknown], 1.0)
            rows = _reciprocal((np.abs(moving) * scale).max(axis=2, initial=0.0))
            moving *= rows[..., None]
            columns = _reciprocal(np.abs(moving).max(axis=1, initial=0.0))
            moving *= columns[:, None]
            normal = moving.swapaxes(1, 2) @ moving
            diagonal(normal)[:] += np.where(diagonal(normal), _DAMPING, 1.0)
            better, done = among[gained], met[gained]
            if done.any():
                unique = np.abs(np.linalg.inv(normal[done])).max(axis=(1, 2), initial=0.0)
                idle = self._ran_out(values, better[done], sizes[gained & met])
                reached[better[done]] = True
                solved[better[done]] = (unique < _CLEARLY_UNIQUE) & ~idle
            pull = moving.swapaxes(1, 2) @ (rows * residual)[..., None]
            step[better] = -columns * np.linalg.solve(normal, pull)[..., 0]
            weights[better] = rows * moving.any(axis=2)
            before[better] = np.square(weights[better] * residual).sum(axis=1)
            origin[better] = values[np.ix_(unknown, better)].T
            length[among] = np.where(gained, 1.0, _SHORTER * length[among])

            among = among[~(met & finite) & (length[among] > _SHORTER**5)]
            if not among.size:
                break
            moved = origin[among] + length[among, None] * step[among]
            values[np.ix_(unknown, among)] = moved.clip(own.low[unknown], own.high[unknown]).T
        return reached, solved

    def _ran_out(self, values: Array, among: Array, sizes: Array) -> Array:
        """For each case, whether an unknown has moved to where it has next to no effect."""
        here = values[:, among].T
        moved = np.abs(here - self.start[:, among].T)
        terms = sizes @ np.maximum(np.abs(here), 1.0)[..., None]
        idle = (sizes * moved[:, None] <= root_finding._SATURATED * terms).all(axis=1)
        # A move this small is idle only because it is small.
        return (idle & (moved > 1e-3 * np.maximum(np.abs(here), 1.0))).any(axis=1)

    def nearest(self, values: Array, among: Array, unknown: list[int]) -> Array:
        """Those of the cases whose root is near the guess, or has no much nearer one beside it."""
        sizes = np.maximum(np.abs(self.start), 1.0)
        distances = np.abs(values - self.start) / sizes
        if not (far := among[distances[:, among].max(axis=0) > root_finding._FAR]).size:
            return among
        # Behind a saturation only a stray slope is left, and that leads far away.
        furthest = distances[:, far].argmax(axis=0)
        effects = np.abs(self._assess(self.start[:, far], far)[1]) * sizes.T[far, None]
        own = effects[np.arange(len(far)), :, furthest]
        doubtful = (own <= _STRAY * effects.sum(axis=2)).all(axis=1)
        # These are the other guesses that a single trim would try.
        generator, low, high = np.random.default_rng(0), self.own.low, self.own.high
        for k in range(root_finding._RESTARTS):
            other, start = self.start.copy(), self.start[unknown]
            spread = 0.03 * 2.5**k * np.where(start, np.abs(start), 1.0)
            spread = np.minimum(spread, (high - low)[unknown, None] / 3)
            other[unknown] += spread * generator.standard_normal(len(unknown))[:, None]
            other[unknown] = other[unknown].clip(low[unknown, None], high[unknown, None])
            met = self.solve(other, far, unknown)[0][far]
            doubtful |= met & (
                2 * (np.abs(other - self.start) / sizes)[furthest, far] < distances[furthest, far]
            )
        return np.setdiff1d(among, far[doubtful])


def _reciprocal(sizes: Array) -> Array:
    return 1 / (sizes + (sizes == 0))
