"""The lists that an expert would try first: what is popular, the user's own items, what follows.

They read the decayed sums that a snapshot has anyway, so they know what the model knows.
"""

from collections.abc import Mapping

import numpy as np

from vista.data.columns import Array, Columns
from vista.data.histories import Packed
from vista.data.list_quality import FOLLOWS, OWN_FREQUENCY, POPULAR, Baseline
from vista.data.schema import ITEM
from vista.features import pairs
from vista.features.candidates import suggestions, take_turns
from vista.features.items import traffic_half_lives
from vista.features.statistics import ItemTables, Statistics, best_first
from vista.features.user import COUNT_HALF_LIVES, States, item_counts
from vista.platform.evaluate.lists import TOP, ndcg_and_recall

_CANDIDATES = 160
_SHARES = (0.001, 0.03, 0.1, 0.3, 1, 3)
_FOLLOWED = ("the last event", "the last few events", "the whole history")
"""As `strongest_items` weighs them."""


class Baselines:
    """Those that a model's sums allow. A user's own items are tried only if lists may repeat."""

    def __init__(self, statistics: Statistics, repeats: bool) -> None:
        self.statistics, schema = statistics, statistics.schema
        half_lives = traffic_half_lives(schema)
        self.signals = {POPULAR: [f"all users' events {_fading(days)}" for days in half_lives]}
        if repeats and statistics.config.counted:
            steps, days = COUNT_HALF_LIVES
            fading = [f"at a half-life of {each:g} events or baskets" for each in steps]
            fading += map(_fading, days if schema.clock else ())
            self.signals[OWN_FREQUENCY] = [f"the user's events {each}" for each in fading]
        if statistics.config.neighbours:
            kinds = "what followed", "what came near"
            self.signals[FOLLOWS] = [f"{kind} {past}" for past in _FOLLOWED for kind in kinds]
        self._ranked: tuple[ItemTables | None, list[Array]] = None, []
        """The last tables that were read, and their most popular items at each half-life."""

    def read(self, tables: ItemTables, states: States, state: Array, excluded: Packed) -> Columns:
        """`[requests, candidates]`: the items that any baseline could list, and each signal."""
        items = self._candidates(tables, states, state, excluded)
        signals = list(np.moveaxis(tables.traffic[items], 2, 0))
        if own := self.signals.get(OWN_FREQUENCY):
            signals += list(item_counts(states, state, items)[: len(own)])
        if tables.neighbours:
            sources = self.statistics.sources(states, state)
            cosines = np.expm1(tables.neighbours.evidence(*sources, items))
            # Between a cosine, which favours rare items, and a plain count.
            sums = cosines / np.sqrt(tables.neighbours.scale[items])[..., None]
            kinds = pairs.FOLLOWED, pairs.NEAR
            signals += [sums[..., 3 * past + kind] for past in range(3) for kind in kinds]
        values = np.stack(signals) * (items > 0)
        values /= np.maximum(values.max(2, keepdims=True), 1e-30)
        names = [name for each in self.signals.values() for name in each]
        return {ITEM: items} | dict(zip(names, values.astype(np.float16), strict=True))

    def choose(self, read: Columns, relevant: Array) -> dict[str, Baseline]:
        """Each one's best settings for these requests, found one setting at a time."""
        popularity, chosen = self.signals[POPULAR], dict[str, Baseline]()
        best = Baseline(signal=popularity[-1], popularity=popularity[-1])
        for system, signals in self.signals.items():
            axes: list[tuple[str, list[str] | tuple[float, ...]]] = [("signal", signals)]
            if system != POPULAR:
                best = Baseline(signal=signals[-1], popularity=chosen[POPULAR].signal, share=0.1)
                axes += [("share", _SHARES), ("popularity", popularity), *axes, ("share", _SHARES)]
            for key, values in axes if read else ():
                tried = [best.model_copy(update={key: value}) for value in reversed(values)]
                best = max(tried, key=lambda b: ndcg_and_recall(_top(read, b), relevant)[0].sum())
            chosen[system] = best
        return chosen

    def _candidates(
        self, tables: ItemTables, states: States, state: Array, excluded: Packed
    ) -> Array:
        if self._ranked[0] is not tables:
            most = TOP + self.statistics.seen_events
            self._ranked = tables, [best_first(each, most)[None] for each in tables.traffic.T]
        popular = np.hstack([take_turns((each,), TOP, excluded) for each in self._ranked[1]])
        popular = take_turns((popular,), popular.shape[1], excluded)
        sources = suggestions(self.statistics, tables, states, state)
        others = take_turns(sources, _CANDIDATES, excluded)
        return np.hstack([popular, others * (others[..., None] != popular[:, None]).all(2)])


def baseline_lists(read: Columns, baselines: Mapping[str, Baseline]) -> dict[str, Array]:
    return {system: _top(read, baseline) for system, baseline in baselines.items()}


def _top(read: Columns, baseline: Baseline) -> Array:
    scores = read[baseline.popularity].astype(np.float32) * np.float32(baseline.share)
    scores += read[baseline.signal].astype(np.float32) - (read[ITEM] == 0)
    np.fmax(scores, np.finfo(np.float32).min, out=scores)  # A NaN comes last.
    # For so few, this gives a stable sort's order in a third of its time.
    best = np.empty((len(scores), TOP), np.int64)
    for place in range(TOP):
        best[:, place] = scores.argmax(1)
        scores[np.arange(len(scores)), best[:, place]] = -np.inf
    return np.take_along_axis(read[ITEM], best, 1)


def _fading(days: float) -> str:
    if np.isinf(days):
        return "without fading"
    unit, size = ("min", 1440) if days < 1 / 12 else ("h", 24) if days < 1 else ("d", 1)
    return f"at a half-life of {days * size:.3g} {unit}"
