"""Judge several systems' lists on the same requests, user by user."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from vista.data.columns import Array, owners, ranges
from vista.data.estimates import Estimate
from vista.data.examples import horizon_of
from vista.data.histories import Histories, Packed
from vista.data.list_quality import (
    ALL,
    MODEL,
    NEW_ITEMS,
    REPEATS,
    Baseline,
    Choices,
    ListFigures,
    ListQuality,
    pooled,
)
from vista.data.objective import Objective
from vista.data.schema import ITEM

TOP = 10
_GAINS = 1 / np.log2(np.arange(TOP) + 2)
_LENGTHS = (1, 5, 20, 100, 1000)
_HISTORIES = [f"history {low}-{high - 1}" for low, high in pairwise(_LENGTHS)]
_HISTORIES.append(f"history {_LENGTHS[-1]}+")


def relevant(
    histories: Histories, rows: Array, limit: Array, horizon: int, objective: Objective
) -> tuple[Array, Array]:
    """The positives among the `horizon` targets from each row, as rising `request << 32 | item`.

    With each comes the number of those that the user took strictly earlier.
    """
    index, offsets = ranges(rows, horizon_of(histories, rows, horizon, limit))
    positive = objective.positives(histories.targets.columns, index)
    request, index = owners(offsets)[positive] << 32, index[positive]
    pairs, first = np.unique(request | histories.targets.columns[ITEM][index], return_index=True)
    moments = np.sort(moment := (request | histories.tie_ends[index])[first])
    return pairs, moments.searchsorted(moment) - moments.searchsorted(request[first])


def among(pairs: Array, items: Packed) -> Array:
    """Whether each `request << 32 | item` is one of that request's `items`."""
    return np.isin(pairs, owners(items.offsets) << 32 | items.columns[ITEM])


def ndcg_and_recall(lists: Array, pairs: Array) -> tuple[Array, Array]:
    """Of each of `[requests, TOP]` lists, padded with 0, given the rising `relevant` pairs."""
    listed = np.arange(len(lists))[:, None] << 32 | lists
    hits = (np.append(pairs, -1)[pairs.searchsorted(listed)] == listed) & (lists > 0)
    wanted = np.maximum(np.bincount(pairs >> 32, minlength=len(lists)), 1)
    return hits @ _GAINS / _GAINS.cumsum()[np.minimum(wanted, TOP) - 1], hits.sum(1) / wanted


@dataclass(frozen=True)
class Wanted:
    """Some requests, and what their users went on to take."""

    users: Array
    history: Array
    """For each request, its user's key and how many events they had."""
    pairs: Array
    """As `relevant` gives them."""
    repeated: Array
    """For each of those, whether the user had the item before."""

    def judge(self, lists: Mapping[str, Array], baselines: Mapping[str, Baseline]) -> "Tally":
        """`lists` has each system's, the model's among them."""
        request, band = self.pairs >> 32, np.searchsorted(_LENGTHS, self.history, "right") - 1
        groups = {ALL: request >= 0, REPEATS: self.repeated, NEW_ITEMS: ~self.repeated}
        groups |= {name: band[request] == at for at, name in enumerate(_HISTORIES)}
        lengths = np.count_nonzero(lists[MODEL], axis=1)
        return Tally(
            {name: self._figures(lists, self.pairs[g]) for name, g in groups.items() if g.any()},
            {system: np.unique(each[each > 0]) for system, each in lists.items()},
            np.bincount(lengths, minlength=TOP + 1),
            dict(baselines),
        )

    def _figures(self, lists: Mapping[str, Array], pairs: Array) -> dict[str, ListFigures]:
        counted = np.bincount(pairs >> 32, minlength=len(self.users)) > 0
        counts = np.bincount(self._user, counted)
        totals = {
            system: [np.bincount(self._user, each) for each in ndcg_and_recall(own, pairs)]
            for system, own in lists.items()
        }
        return {
            system: ListFigures(
                ndcg=Estimate.of(ndcg, counts),
                recall=recall.sum() / counts.sum(),
                lead=Estimate.of(totals[MODEL][0] - ndcg, counts),
            )
            for system, (ndcg, recall) in totals.items()
        }

    @cached_property
    def _user(self) -> Array:
        return np.unique(self.users, return_inverse=True)[1]


@dataclass
class Tally:
    """The figures of some users' lists. Those of other users can be added, in fixed memory."""

    groups: dict[str, dict[str, ListFigures]] = field(default_factory=dict)
    shown: dict[str, Array] = field(default_factory=dict)
    """The items that each system listed."""
    lengths: Array = field(default_factory=lambda: np.zeros(TOP + 1, np.int64))
    """How many of the model's lists had each length."""
    baselines: dict[str, Baseline] = field(default_factory=dict)

    def merge(self, other: "Tally") -> None:
        for group, systems in other.groups.items():
            own = self.groups.setdefault(group, {})
            own |= {s: pooled([own[s], f]) if s in own else f for s, f in systems.items()}
        self.shown |= {s: np.union1d(self.shown.get(s, i), i) for s, i in other.shown.items()}
        self.lengths += other.lengths
        self.baselines |= other.baselines

    def quality(self, items: int, later_baselines: Choices | None = None) -> ListQuality | None:
        """`items` is how many the log has. None if nobody wanted any."""
        if not self.groups:
            return None
        order = ALL, REPEATS, NEW_ITEMS, *_HISTORIES
        return ListQuality(
            groups={group: self.groups[group] for group in order if group in self.groups},
            coverage={system: len(shown) / items for system, shown in self.shown.items()},
            empty=self.lengths[0],
            short=self.lengths[1:TOP].sum(),
            baselines=self.baselines,
            later_baselines=later_baselines or {},
        )
