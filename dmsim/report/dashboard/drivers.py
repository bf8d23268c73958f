"""Which parameters drive the margin."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from dmsim.results.reader import Stored

_FEWEST_CASES = 8
_MOST_BINS = 12


def drivers(stored: Stored) -> list[dict[str, list[float]] | None]:
    """Each parameter's `share` and `trend`: for each analysis, then for the least of them all.

    `share` is the part of the variance of alpha's rank that the parameter explains alone. Unlike a
    correlation, it also finds a parameter that hurts at both ends of its range. `trend` is
    Spearman's correlation. The search's cases are left out, as they are no fair sample.
    """
    alpha = stored.cases["alpha"].values[: stored.planned]
    values = [stored.cases[name].values[: stored.planned] for name in stored.parameters.values()]
    return [_explained(margin, values) for margin in (*alpha.T, alpha.min(axis=1))]


def _explained(margin: np.ndarray, values: list[np.ndarray]) -> dict[str, list[float]] | None:
    answered = ~np.isnan(margin)
    # Rounding keeps the solver's last digits from ranking a margin that does not change.
    rank = _centred_rank(np.round(margin[answered], 6))
    if len(rank) < _FEWEST_CASES or not rank.any():
        return None
    return {
        "share": [_share(rank, each[answered]) for each in values],
        "trend": [_trend(rank, each[answered]) for each in values],
    }


def _centred_rank(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2


def _share(rank: np.ndarray, values: np.ndarray) -> float:
    """Kelley's ε² over bins of the parameter, which is near 0 when only chance is at work."""
    levels, bins = np.unique(values, return_inverse=True)
    count = min(_MOST_BINS, math.isqrt(len(rank)))
    if values.dtype.kind in "iuf" and len(levels) > count:
        bins = bins * count // len(levels)
    sizes = np.bincount(bins)
    if len(sizes) == len(rank):
        return 0.0
    within = rank - (np.bincount(bins, rank) / sizes)[bins]
    unexplained = (within @ within / (len(rank) - len(sizes))) / (rank @ rank / (len(rank) - 1))
    return max(0.0, 1 - float(unexplained))


def _trend(rank: np.ndarray, values: np.ndarray) -> float:
    if values.dtype.kind not in "iuf":
        return 0.0
    other = _centred_rank(values)
    return float(rank @ other / math.sqrt((rank @ rank) * (other @ other))) if other.any() else 0.0
