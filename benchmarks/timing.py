"""What the benchmarks share: one thread, the timer, and seeded loops."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

# Before NumPy loads, so that neither side gets more than one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "models"), str(ROOT / "tests")]


def seconds(work: Callable[[], object], budget: float = 0.3) -> float:
    """The median time of as many calls as fit the budget, and at least one."""
    times: list[float] = []
    while sum(times) < budget:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return sorted(times)[len(times) // 2]


def agree(what: str, holds: bool) -> None:
    """Stop, since a ratio between different answers would mean nothing."""
    if not holds:
        raise SystemExit(f"dmsim and the peer disagree on {what}.")
