import cmath
import math

import control
import numpy as np
import pytest
from pytest import approx

import dmsim
from dmsim import Disk

SHAPES = [Disk(a, k) for a in (0.01, 0.75, 1.0, 2.0, 2.5, 6.0) for k in (0, 0.5, 1, -1, -1.7, 3)]


# The published figures are from MathWorks' pages on dm2gm, gm2dm, getDGM and getDPM.
@pytest.mark.parametrize(
    ("alpha", "skew", "gains", "phase"),
    [
        (0.5, 0, (0.6, 1.6667), 28.0725),
        (0.6, 0.75, (0.6066, 2.2632), 34.2267),
        (0.75, -0.5, (0.3684, 1.9231), 41.7908),
        (0.75, 0, (0.4545, 2.2), 41.1121),
        (0.75, 0.5, (0.52, 2.7143), 41.7908),
    ],
)
def test_published_ranges(alpha, skew, gains, phase):
    assert Disk(alpha, skew).gain_range == approx(gains, abs=5e-5)
    assert Disk(alpha, skew).phase_margin_deg == approx(phase, abs=5e-5)


def test_published_covers():
    six_db = (10**-0.3, 10**0.3)
    assert (Disk.covering(six_db).alpha, Disk.covering(six_db).skew) == approx(
        (0.6646, 0), abs=5e-5
    )
    disk = Disk.covering((0.8, 1.5), (-20, 40))
    assert (disk.alpha, disk.skew, *disk.gain_range) == approx(
        (0.6145, -1.7451, 0.2031, 1.5), abs=5e-5
    )
    assert Disk.covering(six_db, 40).gain_range == approx((0.4299, 1.9953), abs=5e-5)
    assert Disk.covering((0.3, 2)).phase_margin_deg == approx(45.9208, abs=5e-5)
    assert Disk.covering(phase_deg=35).alpha == approx(2 * math.tan(math.radians(17.5)))


@pytest.mark.parametrize("gain", [(0.5, 2), (0.9, 3), (1, 1.5), (0.2, 1), (1, 1), (-0.5, 1.2)])
@pytest.mark.parametrize("phase", [5, 40, 100])
@pytest.mark.parametrize("skew", [None, 0, 0.6, -1])
@pytest.mark.parametrize("together", [False, True])
def test_a_cover_holds_every_variation_and_no_smaller_one_does(gain, phase, skew, together):
    if skew == 0.6 and gain[0] < 0:
        with pytest.raises(dmsim.InputError, match="No disk"):
            Disk.covering(gain, phase, skew=skew)
        return
    disk = Disk.covering(gain, phase, skew=skew, together=together)
    gains, turns = np.linspace(*gain, 15), np.exp(1j * np.radians(np.linspace(-phase, phase, 15)))
    factors = np.outer(gains, turns).ravel() if together else np.r_[gains, turns]
    assert all(map(Disk(disk.alpha * (1 + 1e-9), disk.skew).contains, factors))
    assert not all(map(Disk(disk.alpha * 0.99, disk.skew).contains, factors))


@pytest.mark.parametrize("disk", SHAPES, ids=str)
def test_geometry_matches_the_definition(disk):
    delta = disk.alpha * np.exp(1j * np.linspace(0.1, 3.0, 9))
    edge = (2 + (1 - disk.skew) * delta) / (2 - (1 + disk.skew) * delta)
    for region, points in ((disk, edge), (disk.exclusion, -1 / edge)):
        if region.kind == "half-plane":
            assert points.real == approx(region.boundary(9).real)
        else:
            assert np.abs(points - region.center) == approx(region.radius)
            assert (abs((1 if region is disk else -1) - region.center) < region.radius) == (
                region.kind == "interior"
            )

    for gain in (0.3, 1.0, 1.4, 7.0):
        safe = [
            p for p in np.linspace(0, 180, 1801) if disk.contains(cmath.rect(gain, math.radians(p)))
        ]
        found = disk.phase_at(gain)
        if not safe or safe[0] > 0:
            assert math.isnan(found) or found == 0
        else:
            assert min(found, 180) == approx(safe[-1], abs=0.11)
    for phase in (0.0, 20.0, 100.0):
        low, high = disk.gains_at(phase)
        turn = cmath.rect(1, math.radians(phase))
        if math.isnan(low):
            assert not any(disk.contains(g * turn) for g in np.geomspace(1e-3, 1e3, 200))
        else:
            assert all(
                disk.contains(g * turn)
                for g in np.geomspace(low * 1.0001 or 1e-6, min(high / 1.0001, 1e6), 30)
            )
            assert not any(
                disk.contains(g * turn) for g in (low / 1.0001, high * 1.0001) if 0 < g < math.inf
            )


def test_largest_phase():
    disk = Disk(0.75, 0.5)
    assert disk.max_phase_deg == approx(np.degrees(np.angle(disk.boundary(20001)).max()), abs=1e-4)
    assert Disk(0.75).max_phase_deg == approx(Disk(0.75).phase_margin_deg)
    assert [Disk(2).max_phase_deg, Disk(3).max_phase_deg, Disk(1.5, -1).max_phase_deg] == [
        90,
        math.inf,
        math.inf,
    ]


def test_empty_and_boundless_disks():
    assert (Disk(0).gain_range, Disk(0).gain_margin_db, Disk(0).phase_margin_deg) == ((1, 1), 0, 0)
    for skew in (0, -1, 1):
        assert Disk(math.inf, skew).gain_margin_db == math.inf
        assert Disk(math.inf, skew).phase_margin_deg >= 180


def test_tolerates():
    loop = control.tf(25, [1, 10, 10, 10])
    assert dmsim.tolerates(loop, Disk.covering((0.7, 1.5), 20))
    assert not dmsim.tolerates(loop, Disk.covering((0.7, 1.5), 20, together=True))
    assert not dmsim.tolerates(4 * loop, Disk(0))
