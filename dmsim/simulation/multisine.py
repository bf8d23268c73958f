"""The loop's frequency response, measured in simulation as it would be in a flight test.

Each decade has a multisine of its own, so that the long runs that low frequencies need carry no
high ones. One point is excited at a time, with every loop closed, which measures a column of S.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dmsim._errors import InputError, check_names
from dmsim._notes.margins import SLOW_UNSTABLE
from dmsim._notes.simulation import UNRESOLVED_MODE
from dmsim.linear.arrays import Array
from dmsim.linear.band import Band, checked_band, nyquist
from dmsim.linear.loop import Points, chosen_points, labelled
from dmsim.modeling.operating_point import OperatingPoint
from dmsim.simulation.engine import Plan, Rig
from dmsim.simulation.forcing import Forcing
from dmsim.simulation.injection import Injection
from dmsim.simulation.modal_fit import FEWEST_SAMPLES, fit_modes
from dmsim.simulation.simulate import positive
from dmsim.simulation.small_signal import tap_sizes

if TYPE_CHECKING:
    import control

_DEFAULT_BAND = (0.1, 100.0)
# The shares of the states' own sizes to try, while the measurement is poor or nothing comes back.
_SHARES = (1e-4, 1e-2, 1e-6)
_GOOD = 1e-3
_DRIFT_DEGREE = 8


class _Column(NamedTuple):
    """What returns to each tap at each tone, its error, and the loop's own modes that were seen."""

    values: Array
    error: Array
    poles: list[complex]


class UnstableError(InputError):
    """The closed loop diverges, so it has no frequency response to measure."""


class _Tones(NamedTuple):
    """Harmonics of one period, which is recorded at `samples` instants `step` apart."""

    harmonics: Array
    step: float
    samples: int

    @property
    def frequencies(self) -> Array:
        return 2 * math.pi * self.harmonics / (self.step * self.samples)


def measure_loop(
    op: OperatingPoint,
    points: Points = None,
    *,
    band: Sequence[float] | None = None,
    amplitude: float | Mapping[str, float] | None = None,
    tones: int = 20,
) -> control.FrequencyResponseData:
    """Measure the loop transfer function L at some taps (or all) by injecting multisines.

    Args:
        op: Where to measure. The closed loop must be stable there.
        points: The taps. `disk_margin` can then take any of them, alone or together.
        band: (low, high) in rad/s; by default 0.1 to 100, and below the Nyquist frequency.
        amplitude: The peak of the added signal in the tap's own units, for all taps or by name.
            By default it is a small one, found by trial.
        tones: About how many frequencies to measure in each decade.

    Returns:
        L for negative feedback. Its attribute `quality` has, for each frequency, 1 less ten times
        the estimated relative error, from transients, noise and distortion, and at least 0.
        Its `notes` name a divergence that is slower than the band, and a lightly damped mode.
    """
    import control

    rig = Rig(op, hold=True)
    names = chosen_points(points, op.model.taps)
    taps = [op.model.taps.index(name) for name in names]
    if not (isinstance(tones, int | np.integer) and 4 <= tones <= 400):
        raise InputError(f"tones must be a whole number from 4 to 400, not {tones!r}.")
    given = amplitude if isinstance(amplitude, Mapping) else dict.fromkeys(names, amplitude)
    check_names("point", given, names)
    fixed = [None if given.get(n) is None else positive(given[n], "amplitude") for n in names]

    frequencies, blocks, errors, growth, ringing = [], [], [], 0.0, []
    for group in _design(rig, band, tones):
        sizes = tap_sizes(rig, taps, rig.grid(0.3 / float(np.median(group.frequencies))))
        columns = [_column(rig, group, taps, k, sizes, peak) for k, peak in enumerate(fixed)]
        frequencies.append(group.frequencies)
        blocks.append(np.stack([column.values for column in columns], axis=2))
        errors.append(np.max([column.error for column in columns], axis=0))
        poles = [pole for column in columns for pole in column.poles]
        if len(frequencies) == 1:  # Only the longest runs can tell growth from a slow swing.
            growth = max([0.0, *(pole.real for pole in poles)])
        low, high = 0.9 * group.frequencies[0], 1.1 * group.frequencies[-1]
        ringing += [p.imag for p in poles if low < p.imag < high and -p.real < p.imag / (2 * tones)]

    identity = np.eye(len(taps))
    response = np.linalg.inv(identity + np.concatenate(blocks)) - identity
    data = control.FrequencyResponseData(
        np.moveaxis(response, 0, -1), np.concatenate(frequencies), dt=rig.dt
    )
    data.quality = np.clip(1 - 10 * np.concatenate(errors), 0.0, 1.0)
    data.notes = ()
    if growth:
        modes = f"the loop diverges at about {growth:.2g} 1/s"
        data.notes = (SLOW_UNSTABLE(modes=modes, time_to_double=math.log(2) / growth),)
    if ringing:
        data.notes += (UNRESOLVED_MODE(frequency=min(ringing)),)
    return labelled(data, names)


def filled_band(band: Sequence[float] | None, dt: float) -> Band:
    """The band to measure, with a default for an edge that is missing, 0 or infinite."""
    low, high = checked_band(band, dt) or (0.0, math.inf)
    if high == math.inf:
        high = max(_DEFAULT_BAND[1], 100 * low)
    return low or min(_DEFAULT_BAND[0], min(high, nyquist(dt)) / 100), high


def _design(rig: Rig, band: Sequence[float] | None, tones: int) -> list[_Tones]:
    low, high = filled_band(band, rig.dt)
    high = min(high, 0.97 * nyquist(rig.dt))
    low = min(low, high / 1.5)
    decades = math.log10(high / low)
    if decades > 12:
        raise InputError(f"A measurement covers at most 12 decades, not {decades:.0f}. Narrow it.")
    edges = np.geomspace(low, high, math.ceil(decades - 0.05) + 1)
    groups: list[_Tones] = []
    for bottom, top in zip(edges, edges[1:], strict=False):
        first = max(5, math.ceil(tones / 4))
        period = 2 * math.pi * first / bottom
        step = rig.dt or 2 * math.pi / (6 * top)
        samples = math.ceil(period / step)
        step = rig.dt or period / samples
        last = top * step * samples / (2 * math.pi)
        last = min(math.ceil(last - 1e-9) if top == high else last - 1, (samples - 1) // 2)
        count = max(4, round(tones * math.log10(top / bottom)))
        harmonics = np.unique(np.round(np.geomspace(first, max(last, first), count)).astype(int))
        group = _Tones(harmonics, step, samples)
        if groups:
            fresh = group.frequencies > 1.001 * groups[-1].frequencies[-1]
            group = group._replace(harmonics=harmonics[fresh])
        groups.append(group)
    return groups


def _column(
    rig: Rig, tones: _Tones, taps: list[int], k: int, sizes: Array, peak: float | None
) -> _Column:
    """What returns to each tap for a unit signal added at the k-th, and the relative error."""
    best: tuple[float, _Column] | None = None
    for amplitude in [peak] if peak else [share * sizes[k] for share in _SHARES]:
        last = math.inf
        for periods in (3, 6, 12):
            column, error, poles = _measure(
                rig, tones, taps, k, amplitude, amplitude / sizes[k], periods
            )
            # Other taps are compared in units of their own small signal.
            # A deep saturation returns little, and that little is mostly distortion.
            own = 0.2 * error[:, k] / max(np.abs(column[:, k]).max(), 1e-3)
            error = np.maximum(own, (error / np.maximum(np.abs(column), sizes / sizes[k])).max(1))
            growing = any(p.real > 0 and abs(p) >= tones.frequencies[0] for p in poles)
            worst = float(error.max())
            if growing or (worst > 3 * last and worst > 0.1):
                raise _unstable()
            score = worst if np.abs(column[:, k]).max() > 1e-9 else 1e9
            if best is None or score < best[0]:
                best = score, _Column(column, error, poles)
            # A longer run helps only while the error is a transient.
            if worst < _GOOD or worst > 0.8 * last:
                break
            last = worst
        if best and best[0] < 5 * _GOOD:
            break
    if best is None:
        raise _unstable()
    return best[1]


def _unstable() -> UnstableError:
    return UnstableError(
        "The closed loop diverged while it was being measured, so it is unstable. If only a slow"
        " mode, such as the spiral, is to blame, raise the band's low edge."
    )


def _measure(
    rig: Rig, tones: _Tones, taps: list[int], k: int, amplitude: float, share: float, periods: int
) -> _Column:
    """The response at each tone and tap, from a run's last two periods, and its error."""
    omega, samples, period = tones.frequencies, tones.samples, tones.samples * tones.step
    # Schroeder's phases keep the peak low.
    phases = math.pi * np.arange(len(omega)) ** 2 / len(omega)
    angles = tones.step * np.arange(samples)[:, None] * omega + phases
    height = amplitude / np.abs(np.cos(angles).sum(axis=1)).max()
    where = np.zeros(len(rig.inputs) + len(rig.signals))
    where[len(rig.inputs) + taps[k]] = height

    def added(time: float) -> Array:
        wave = np.cos(omega * time + phases).sum()
        if time < period / 2:
            # Fading in spares the loop's fast modes, while a bump wakes any slow divergence.
            angle = math.pi * time / period
            wave = wave * math.sin(angle) ** 2 + 0.3 * amplitude / height * math.sin(2 * angle) ** 2
        return where * wave

    forcing = Forcing(added, np.zeros(1), np.array([math.inf]), at_taps=True)
    limits = np.full(len(rig.signals), math.inf)
    limits[taps[k]] = 1e4 * amplitude
    plan = Plan(
        Injection(rig.model.taps, {}), forcing, 0 * rig.states, tones.step, periods * samples
    )
    trace = rig.run(replace(plan, rtol=1e-7, atol=1e-8 * min(share, 1.0), limits=limits))
    if trace.ending == "stalled":
        raise InputError("The integrator stalled. The model may chatter on a switch: smooth it.")
    if trace.ending != "complete":
        raise _unstable()

    record = trace.before[-2 * samples - 1 : -1, taps] / height
    # The difference of the two periods holds no tone, only the drift.
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, 2 * samples), _DRIFT_DEGREE)[:, 1:]
    drift = np.linalg.lstsq(basis[samples:] - basis[:samples], record[samples:] - record[:samples])[
        0
    ]
    spectrum = np.fft.rfft(record - basis @ drift, axis=0) / samples
    lines = 2 * tones.harmonics
    column = spectrum[lines] * np.exp(-1j * phases)[:, None]
    # Whatever lies on the lines beside a tone lies, unseen, on the tone too.
    idle = np.pad(np.abs(spectrum), ((0, 3), (0, 0)))
    idle[lines] = 0.0
    error = np.max([idle[lines + shift] for shift in (-2, -1, 1, 2)], axis=0)
    stride = max(1, int(1 / (omega[-1] * tones.step)))
    free = (record[samples:] - record[:samples])[::stride, k : k + 1]
    poles = _own_poles(free, stride * tones.step, 1e-7 * np.abs(record[:, k]).max())
    return _Column(column, error, poles)


def _own_poles(free: Array, step: float, noise: float) -> list[complex]:
    """The clear modes of the loop's own motion. One that may not be growing is given as steady."""
    swing = float(np.ptp(free))
    if swing <= 30 * noise or len(free) < FEWEST_SAMPLES:
        return []
    fit = fit_modes(free, step, noise / swing)
    least = 0.02 / (step * len(free))
    return [
        1j * mode.pole.imag if 0 < mode.pole.real <= least + 4 * abs(mode.doubt) else mode.pole
        for mode in (fit.modes if fit.misfit < 0.05 else ())
    ]
