"""The two proofs behind the peak search, each against dense evaluation."""

import control
import numpy as np
import pytest
from loops import random_loop, sensitivity
from pytest import approx
from slycot import ab13md

import dmsim
from dmsim.linear.band import EVERYWHERE
from dmsim.linear.loop import as_loop
from dmsim.linear.stability import split
from dmsim.margins.mu import curvature_bound
from dmsim.margins.mu.crossings import level_crossings
from dmsim.margins.mu.upper_bound import best_scaling, norms


def response_of(loop):
    closed = as_loop(loop)
    (group,) = split(closed, closed.points, -0.5, None).groups
    return group.response


def slicot_bound(matrix):
    return ab13md(matrix, np.ones(len(matrix), int), np.full(len(matrix), 2))[0]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("points", [1, 3])
def test_every_crossing_of_a_level_is_found(seed, points):
    loop = random_loop(seed, 12, points, feedthrough=seed % 2)
    logs = np.random.default_rng(seed).standard_normal(points) * (points > 1) * (1 + seed % 3 * 3)
    grid = np.geomspace(1e-3, 1e4, 5000)
    gains = norms(response_of(loop).at(grid), logs)
    for level in np.quantile(gains, [0.3, 0.7, 0.99]):
        found = np.array(level_crossings(response_of(loop), logs, level, EVERYWHERE))
        for k in np.flatnonzero(np.diff(gains > level)):
            assert ((grid[k] <= found) & (found <= grid[k + 1])).any()


@pytest.mark.parametrize("seed", range(20))
def test_the_scaled_response_stays_near_its_linear_interpolation(seed):
    rng, response = np.random.default_rng(seed), response_of(random_loop(seed, 10, 4, 0, seed % 2))
    low = 10 ** rng.uniform(-1, 2)
    high = low + response.distance_to_pole(low) * 10 ** rng.uniform(-2, 0.5)
    first = rng.standard_normal(4)
    last = first + rng.standard_normal(4) * 10 ** rng.uniform(-2, 0)
    shares = np.linspace(0, 1, 41)[:, None]
    scale = np.exp(first + shares * (last - first))
    scaled = response.at(low + shares[:, 0] * (high - low)) * scale[:, :, None] / scale[:, None]
    line = scaled[0] + shares[:, :, None] * (scaled[-1] - scaled[0])
    error = curvature_bound._interpolation_error(
        response, np.r_[low, 0, first][None], np.r_[high, 0, last][None]
    )
    assert np.linalg.norm(scaled - line, 2, axis=(1, 2)).max() <= error[0]


@pytest.mark.parametrize("seed", range(20))
def test_the_best_scaling_is_slicots(seed):
    size = 2 + seed % 7
    matrix = np.random.default_rng(seed).standard_normal((size, 2 * size)).view(complex)
    matrix = matrix.real + 0j if seed % 3 == 0 else matrix
    assert best_scaling(matrix, np.zeros(size), 1e-4).value == approx(
        slicot_bound(matrix), rel=1e-5
    )


@pytest.mark.parametrize("seed", [0, 3])
def test_a_peak_where_singular_values_meet(seed):
    loop = random_loop(seed, 50, 8)
    margin = dmsim.disk_margin(loop)
    nearby = sensitivity(loop, margin.frequency * np.linspace(0.97, 1.03, 21)) - np.eye(8) / 2
    assert 1 - 1e-4 < margin.alpha * max(map(slicot_bound, nearby)) <= 1
    assert margin.alpha_upper < 1.01 * margin.alpha


def test_a_large_loop():
    loop = control.append(*(random_loop(seed, 100, 1) for seed in range(3)))
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((300, 300)))[0]
    least = min(margin.alpha for margin in dmsim.loop_margins(loop).values())
    assert dmsim.disk_margin(control.similarity_transform(loop, turn)).alpha == approx(
        least, rel=1e-4
    )
