"""Margins of random loops, beside python-control with Slycot."""

import time
from functools import partial
from unittest import mock

import control
import numpy as np
from loops import random_loop
from scipy.linalg import lapack
from timing import agree, side_by_side

import dmsim
from dmsim.margins.mu import peak

# The loops' modes lie between 0.1 and 100 rad/s.
GRID = np.geomspace(1e-2, 1e3, 1000)


def with_perturbation(loop: control.StateSpace) -> dmsim.DiskMargin:
    margin = dmsim.disk_margin(loop)
    margin.perturbation()
    return margin


def gridded(loop: control.StateSpace, found: list[float]) -> None:
    found.append(control.disk_margins(loop, GRID)[0])


def multi_loop(states: int, points: int, count: int = 10) -> tuple[float, float]:
    """The mean time of dmsim and of the peer over seeded loops."""
    times = []
    for seed in range(count):
        loop, found = random_loop(seed, states, points), list[float]()
        margin = with_perturbation(loop)
        times.append(
            side_by_side(partial(with_perturbation, loop), partial(gridded, loop, found), 1)
        )
        # A grid can only overstate the margin. At dmsim's own frequency the two must meet.
        there = control.disk_margins(loop, np.array([min(margin.frequency, 1e12)]))[0]
        agree(f"loop {seed}", margin.alpha <= found[0] and abs(there / margin.alpha - 1) < 2e-4)
    ours, theirs = np.mean(times, axis=0)
    return ours, theirs


def one_point(count: int = 20) -> tuple[float, float]:
    """The same for a single point and ten states."""

    def peer(loop: control.StateSpace) -> float:
        return 1 / control.linfnorm(control.feedback(1, loop) - 0.5)[0]

    times = []
    loops = (random_loop(seed, 10, 1) for seed in range(2 * count))
    # A margin of exactly 2 has no finite perturbation to build.
    for loop in [loop for loop in loops if abs(peer(loop) - 2) > 1e-6][:count]:
        agree("a one-point margin", abs(with_perturbation(loop).alpha / peer(loop) - 1) < 1e-7)
        times.append(side_by_side(partial(with_perturbation, loop), partial(peer, loop), 0.2))
    ours, theirs = np.mean(times, axis=0)
    return ours, theirs


def growth(states: int, points: int, count: int = 3) -> tuple[float, float, float]:
    """Mean time, number of Hamiltonian problems, and the share of time in eigenvalue solvers."""
    spent: dict[str, list[float]] = {}

    def timed(owner: object, name: str) -> mock._patch:
        function, times = getattr(owner, name), spent.setdefault(name, [])

        def wrapper(*args: object, **options: object) -> object:
            started = time.perf_counter()
            result = function(*args, **options)
            times.append(time.perf_counter() - started)
            return result

        return mock.patch.object(owner, name, wrapper)

    loops, repeats = [random_loop(seed, states, points) for seed in range(count)], 1 + 100 // states
    solvers = timed(lapack, "dgeev"), timed(lapack, "zgeev")
    with timed(peak, "level_crossings"), solvers[0], solvers[1]:
        started = time.perf_counter()
        for loop in loops * repeats:
            dmsim.disk_margin(loop)
        total = time.perf_counter() - started
    runs, solving = count * repeats, sum(spent["dgeev"] + spent["zgeev"])
    return total / runs, len(spent["level_crossings"]) / runs, solving / total
