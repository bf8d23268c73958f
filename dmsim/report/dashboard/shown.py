"""Which cases a dashboard lists. Past a limit it keeps the worst, and sums up the rest."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dmsim.report.pictures.cases import least_over
from dmsim.results import schema
from dmsim.results.reader import Stored

# With more cases than this, a browser runs short of memory and takes seconds over each click.
MAX_CASES = 100_000
# A larger result keeps about this many of its worst, which is as many dots as a map can show.
_WORST_KEPT = 10_000
_BINS = 40


def is_abridged(stored: Stored) -> bool:
    return len(stored) > MAX_CASES


class Shown:
    """The rising `numbers` of the cases on the page, which knows each by its place among them.

    `linked` are the cases that the charts draw, and `urgent` those that a comparison puts first.
    """

    def __init__(
        self, stored: Stored, linked: Iterable[int] = (), urgent: Iterable[int] = ()
    ) -> None:
        self.stored, self.numbers = stored, np.arange(len(stored))
        if is_abridged(stored):
            rankings = [*_rankings(stored), np.fromiter(urgent, int)[:_WORST_KEPT]]
            named = np.fromiter((*linked, *_named_in_summary(stored)), int)
            self.numbers = np.union1d(_in_turn(rankings), named)
        self.planned = int(np.searchsorted(self.numbers, stored.planned))

    def __len__(self) -> int:
        return len(self.numbers)

    def rows(self, name: str) -> np.ndarray:
        return self.stored.flat.rows(name, self.numbers)

    def place(self, case: int | None) -> int | None:
        """Where a case is on the page, which must have it."""
        if case is None:
            return None
        (place,) = self.places([case]).tolist()
        return place

    def places(self, cases: Any) -> np.ndarray:
        """Where these cases are on the page, leaving out those that it lacks."""
        cases = np.asarray(cases, int)
        places = np.searchsorted(self.numbers, cases).clip(max=len(self) - 1)
        return places[self.numbers[places] == cases]


def _least_first(values: np.ndarray) -> np.ndarray:
    numbers = np.flatnonzero(values < math.inf)
    return numbers[np.argsort(values[numbers], kind="stable")[:_WORST_KEPT]]


def _rankings(stored: Stored) -> Iterator[np.ndarray]:
    """The worst cases in each sense, so that one common fault cannot crowd out a rare one."""
    status, verdict = (stored.cases[name].values for name in ("status", "verdict"))
    stable = np.where(status == "ok", 0.0, math.nan)
    for alpha in stored.cases["alpha"].values.T:
        yield _least_first(alpha + stable)
    for row in range(len(stored.requirements)):
        yield _least_first(least_over(stored.score[:, row]) + stable)
    for name in stored.flat.names:
        if schema.OVER_CASES[name].measure:
            least = [least_over(stored.flat.rows(name, each)) for each in stored.flat.pieces(name)]
            yield _least_first(np.concatenate(least) + stable)
    marked = [status == name for name in schema.STATUSES if name != "ok"]
    marked += [(verdict == name).any(axis=1) for name in schema.VERDICTS]
    marked += list((stored.cases["outcome"].values == "no_answer").T)
    yield from (np.flatnonzero(each)[:_WORST_KEPT] for each in marked)
    warned = (each for each in stored.gate._findings if each.note.level != "info")
    yield from (finding.cases[:_WORST_KEPT] for finding in warned)


def _in_turn(rankings: list[np.ndarray]) -> np.ndarray:
    """The first of every ranking, then the second of each, and so on until there are enough."""
    ranks = np.concatenate([np.arange(len(each)) for each in rankings])
    cases = np.concatenate(rankings)[np.argsort(ranks, kind="stable")]
    firsts = np.sort(np.unique(cases, return_index=True)[1])
    return cases[firsts[: max(_WORST_KEPT, len(rankings))]]


def _named_in_summary(stored: Stored) -> Iterator[int]:
    for name in stored.analyses:
        yield from stored.worst(name, stable=True)[:1].tolist()
    places = [stored.least_score(row) for row in range(len(stored.requirements))]
    places += [finding.example for finding in stored.gate._findings]
    yield from (place[0] for place in places if place)
    if len(stored) > stored.planned:
        yield from range(stored.planned, len(stored))
        yield from stored.dataset["found_start"].values.tolist()


def the_rest(shown: Shown) -> dict[str, Any] | None:
    """What the page says of the cases that it leaves out; None if it has them all."""
    stored = shown.stored
    if len(shown) == len(stored):
        return None
    left, failing = np.ones(len(stored), bool), np.zeros(len(stored), bool)
    left[shown.numbers], failing[list(stored.gate.failing)] = False, True
    status, outcome = stored.cases["status"].values, stored.cases["outcome"].values
    stable, alpha = status == "ok", stored.cases["alpha"].values
    # A margin that says nothing must not be counted as an ample one.
    alpha = np.where(stable[:, None] & ~stored.meaningless, alpha, math.nan)
    least = np.where(stored.meaningless.any(axis=1), math.nan, least_over(alpha))
    misses = np.asarray((stored.score < 1).any(axis=1))
    scores = [least_over(stored.score[:, row])[left & stable] for row in range(outcome.shape[1])]
    planned = slice(stored.planned)
    return {
        "numbers": shown.numbers.tolist(),
        "count": int(left.sum()),
        "failing": int((left & failing).sum()),
        "statuses": {name: int((status[left] == name).sum()) for name in schema.STATUSES},
        "alpha": [_spread(each[left]) for each in alpha.T],
        "score": [_spread(each) for each in scores],
        "missing": [int((each[left] == "fail").sum()) for each in outcome.T],
        # For each analysis, then for the least of them all.
        "histograms": [
            _histogram(margin[planned], missed[planned])
            for margin, missed in zip((*alpha.T, least), (*misses.T, misses.max(1)), strict=True)
        ],
    }


def _spread(values: np.ndarray) -> np.ndarray:
    """The least value, the one that 1% of them are below, the median and the greatest."""
    known = values[~np.isnan(values)]
    if not known.size:
        return np.full(4, math.nan)
    return clear_of_one(np.quantile(known, [0, 0.01, 0.5, 1], method="lower"))


def clear_of_one(scores: np.ndarray) -> np.ndarray:
    """Scores for the page. It holds float32, in which a near miss would round up to a pass."""
    return np.where(scores < 1, np.minimum(scores, 1 - 1e-7), scores)


def _histogram(alpha: np.ndarray, missed: np.ndarray) -> dict[str, Any]:
    finite = np.isfinite(alpha)
    edges = np.histogram_bin_edges(alpha[finite], _BINS)
    return {
        "edges": edges,
        "missing": np.histogram(alpha[finite & missed], edges)[0].tolist(),
        "others": np.histogram(alpha[finite & ~missed], edges)[0].tolist(),
        "infinite": int(np.isinf(alpha).sum()),
        "without": int(np.isnan(alpha).sum()),
    }
