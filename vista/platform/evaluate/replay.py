"""Go through the end of a log as production did: one snapshot after another."""

import pickle
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vista.data.columns import Array, owners
from vista.data.histories import Histories
from vista.data.schema import TIME
from vista.features.statistics import SharedSums
from vista.files import scratch
from vista.store.models.manifests import Plan
from vista.store.prepared.dataset import Dataset

_MOST_SNAPSHOTS, _FEWEST_SNAPSHOTS, _ITEM_ROWS, _EVENTS = 512, 16, 1 << 26, 256
"""Each snapshot costs a pass over the items, and needs so many of the log's events to be worth it.
Beyond these, only every so many is made."""
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Replay:
    """Snapshot 0 holds the events that the embeddings learned from. The others arrive later.

    With a clock they arrive by the schedule. Where users are each cut at their own time, all
    tuning events arrive together, and then all held-out ones.
    """

    dataset: Dataset
    plan: Plan

    @cached_property
    def edges(self) -> Array:
        """Snapshot `i` holds the events before `edges[i]`. Empty if the cut is not by time."""
        holdout, tuning = self.plan.holdout, self.plan.tuning
        newest = self.dataset.manifest.newest_time
        if holdout.since is None:
            return np.zeros(0, np.int64)
        start = holdout.since if tuning is None or tuning.since is None else tuning.since
        if holdout.refresh is None:
            return np.union1d(start, holdout.since)
        rows = len(self.dataset.catalog.popularity)
        most = min(_ITEM_ROWS // rows, self.dataset.manifest.events // _EVENTS)
        most = int(np.clip(most, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS))
        step = holdout.refresh * ((newest - start) // (holdout.refresh * most) + 1)
        grid = np.arange(start // step + 1, newest // step + 1) * step
        return np.union1d(grid, [start, holdout.since])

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
            return np.maximum(self.edges.searchsorted(time, "right"), tuning)
        return tuning.astype(np.int64) + held_out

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
