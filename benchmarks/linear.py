"""Margins of random loops, beside python-control with Slycot."""

import time
from unittest import mock

import control
import numpy as np
from loops import random_loop
from timing import agree, seconds

import dmsim
from dmsim.margins import crossings, stability

# The loops' modes lie between 0.1 and 100 rad/s.
GRID = np.geomspace(1e-2, 1e3, 1000)


def with_perturbation(loop: control.StateSpace) -> dmsim.DiskMargin:
    margin = dmsim.disk_margin(loop)
    margin.perturbation()
    return margin


def multi_loop(states: int, points: int, count: int = 5) -> tuple[float, float]:
    """The mean time of dmsim and of the peer over seeded loops."""
    ours = theirs = 0.0
    for seed in range(count):
        loop = random_loop(seed, states, points)
        margin, started = with_perturbation(loop), time.perf_counter()
        gridded = control.disk_margins(loop, GRID)[0]
        theirs += time.perf_counter() - started
        ours += seconds(lambda loop=loop: with_perturbation(loop))
        # A grid can only overstate the margin. At dmsim's own frequency the two must meet.
        there = control.disk_margins(loop, np.array([min(margin.frequency, 1e12)]))[0]
        agree(f"loop {seed}", margin.alpha <= gridded and abs(there / margin.alpha - 1) < 2e-4)
    return ours / count, theirs / count


def one_point(count: int = 20) -> tuple[float, float]:
    """The same for a single point and ten states."""

    def peer(loop: control.StateSpace) -> float:
        return 1 / control.linfnorm(control.feedback(1, loop) - 0.5)[0]

    ours = theirs = 0.0
    loops = (random_loop(seed, 10, 1) for seed in range(10 * count))
    # A margin of exactly 2 has no finite perturbation to build.
    for loop in [loop for loop in loops if peer(loop) < 1.999][:count]:
        agree("a one-point margin", abs(with_perturbation(loop).alpha / peer(loop) - 1) < 1e-7)
        ours += seconds(lambda loop=loop: with_perturbation(loop), 0.05)
        theirs += seconds(lambda loop=loop: peer(loop), 0.05)
    return ours / count, theirs / count


def growth(states: int, points: int, count: int = 3) -> tuple[float, float, float]:
    """Mean time, number of Hamiltonian problems, and the share of time in eigenvalue solvers."""
    inside: dict[str, list[float]] = {"eigenvalues": [], "_modes": []}

    def timed(module: object, name: str) -> mock._patch:
        function = getattr(module, name)

        def wrapper(matrix: np.ndarray) -> object:
            started = time.perf_counter()
            result = function(matrix)
            inside[name].append(time.perf_counter() - started)
            return result

        return mock.patch.object(module, name, wrapper)

    loops, repeats = [random_loop(seed, states, points) for seed in range(count)], 1 + 100 // states
    with timed(crossings, "eigenvalues"), timed(stability, "_modes"):
        started = time.perf_counter()
        for loop in loops * repeats:
            dmsim.disk_margin(loop)
        total = time.perf_counter() - started
    runs = count * repeats
    return total / runs, len(inside["eigenvalues"]) / runs, sum(map(sum, inside.values())) / total
