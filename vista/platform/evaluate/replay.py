"""Go through the end of a log as production did: one snapshot after another."""

import pickle
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vista.data.columns import Array, Columns, owners
from vista.data.histories import Histories
from vista.data.schema import ITEM, TIME
from vista.features.statistics import SharedSums
from vista.files import scratch
from vista.store.models.manifests import Plan
from vista.store.prepared.dataset import Dataset

_MOST_SNAPSHOTS, _FEWEST_SNAPSHOTS, _ITEM_ROWS, _EVENTS = 192, 8, 1 << 25, 512
"""Each snapshot costs a pass over the items, and needs so many events to be worth it."""
_OPENING = 0.1
"""The share of the events that come before the first snapshot."""
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Replay:
    """With a cut by time, snapshots are made all through the log.

    Where users are each cut at their own time, there are three: of the events that the embeddings
    learned from, with the tuning events, and with the held-out ones too.
    """

    dataset: Dataset
    plan: Plan
    sample: Columns
    """Some of the log's events."""

    @cached_property
    def edges(self) -> Array:
        """Snapshot `i` holds the events before `edges[i]`. Empty if the cut is not by time."""
        holdout, data = self.plan.holdout, self.dataset.manifest
        if holdout.since is None:
            return np.zeros(0, np.int64)
        most = min(_ITEM_ROWS // len(self.dataset.catalog.popularity), data.events // _EVENTS)
        most = int(np.clip(most, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS))
        edges = np.union1d(self.tuned_since, holdout.since)
        if holdout.refresh is None:
            return edges
        step = holdout.refresh * (
            (data.newest_time - holdout.since) // (holdout.refresh * most) + 1
        )
        scheduled = np.arange(holdout.since // step + 1, data.newest_time // step + 1) * step
        spread = np.quantile(self.sample[TIME], np.linspace(_OPENING, 1, most), method="lower")
        return np.unique(np.concatenate([edges, scheduled, spread]))

    @property
    def tuned_since(self) -> int:
        since = self.plan.tuning.since if self.plan.tuning else None
        return (self.plan.holdout.since or 0) if since is None else since

    def cuts(self, histories: Histories) -> tuple[Array, Array]:
        """Each user's first tuning target, and their first held-out one."""
        held_out, tuning = self.plan.holdout.first(histories), self.plan.tuning
        return tuning.first(histories, held_out) if tuning else held_out, held_out

    def arrival(self, histories: Histories, user: Array, time: Array) -> Array:
        """The first snapshot that holds these users' events of these times."""
        times, ends = np.append(histories.targets.columns[TIME], 0), histories.targets.offsets[1:]
        tuning, held_out = (
            time >= np.where(first < ends, times[first], _NEVER)[user]
            for first in self.cuts(histories)
        )
        if len(self.edges):
            # A user's tuning events may be early, and still arrive with the others.
            return self.edges.searchsorted(
                np.where(tuning, np.maximum(time, self.tuned_since), time), "right"
            )
        return tuning.astype(np.int64) + held_out

    def catalogue(self, sums: SharedSums) -> Array:
        """For each item row, whether a list from this snapshot may hold it.

        Today's item table may list items that have no events yet. An earlier one is taken to have
        had as many, and those the next to get any.
        """
        listed, order = sums.items.last >= sums.items.first, self._by_first_event
        catalog = self.dataset.catalog
        unlogged = np.count_nonzero(catalog.listable & (catalog.popularity == 0))
        listed[order[~listed[order]][:unlogged]] = True
        listed[0] = False
        return listed

    @cached_property
    def _by_first_event(self) -> Array:
        first = np.full(len(self.dataset.catalog.popularity), _NEVER)
        np.minimum.at(first, self.sample[ITEM], self.sample[TIME])
        order, catalog = np.argsort(first, kind="stable"), self.dataset.catalog
        return order[(catalog.listable | (catalog.popularity > 0))[order]]

    def snapshots(self, wanted: Iterable[int]) -> Iterator[tuple[int, SharedSums]]:
        """The sums of each wanted snapshot, in rising order. The next one changes them."""
        dataset, numbers = self.dataset, sorted(set(wanted))
        statistics, newest = self.plan.statistics(dataset.schema), dataset.manifest.newest_time
        sums = statistics.no_sums(len(dataset.catalog.popularity), newest)
        places: dict[int, list[int]] = defaultdict(list)
        # Buckets are read once each, and snapshots need a little of all. Only this process writes.
        with tempfile.TemporaryFile(dir=scratch()) as spill:
            for bucket in range(len(dataset.manifest.buckets) if numbers else 0):
                histories = dataset.read([bucket])
                if histories.rows is not None:
                    histories = histories.select(histories.firsts())
                events = histories.events
                arrival = self.arrival(histories, owners(events.offsets), events.columns[TIME])
                due = np.searchsorted(numbers, arrival)
                order = np.argsort(due, kind="stable")
                batches = np.split(order, due[order].searchsorted(np.arange(1, len(numbers) + 1)))
                news = {at: rows for at, rows in enumerate(batches[:-1]) if len(rows)}
                for at, part in zip(news, statistics.arrivals(events, news.values()), strict=True):
                    places[at].append(spill.tell())
                    pickle.dump(part, spill)
            for at, number in enumerate(numbers):
                for place in places[at]:
                    spill.seek(place)
                    sums.add(pickle.load(spill), newest)
                yield number, sums
