"""A benchmark's log, cut into steps as its test rows were cut from it.

The test rows are scored with histories frozen at the end of the log. So a row of each step sees
only the steps before it, the last step is the validation cut, and the test rows are one step more.
Where each user is cut apart, an earlier step can hold other users' later events, as the log does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from benchmarks.quality.runs import Benchmark
from vista.data.columns import Array, Columns, concatenate, run_starts, take

USER, ITEM, CATEGORY, CONTEXT = "user_id", "item_id", "category", "tab"
TIME, STEP, LABELS = "timestamp", "step", "labels"
DAY = 86_400 * 10**6
_TASKS = ("label", "is_click", "long_view", "is_like")


def later_events(user: Array) -> Array:
    """How many of the same user's events follow each. Events are by user and then time."""
    return user.searchsorted(user, "right") - 1 - np.arange(len(user))


def day_of(events: Columns) -> int:
    """A day in the units of their times. Where those are positions, each counts as a day."""
    return DAY if events[TIME].max() > DAY else 1


def _last_days(days: float, user: Array, time: Array) -> Array:
    return (time.max() - time) // round(days * DAY)


def _last_events(count: int, user: Array, time: Array) -> Array:
    return later_events(user) // count


def _last_baskets(user: Array, time: Array) -> Array:
    basket = np.cumsum(run_starts(user, time))
    return basket[np.arange(len(user)) + later_events(user)] - basket


def _last_fifth_in_time(user: Array, time: Array) -> Array:
    return np.log(np.sort(time).searchsorted(time, "right") / len(time)) // np.log(0.8)


def _last_fifth_of_each_user(user: Array, time: Array) -> Array:
    return np.log1p(-later_events(user) / np.bincount(user)[user]) // np.log(0.8)


# How many steps each event lies before the last one.
_CUTS: dict[str, Callable[[Array, Array], Array]] = {
    "amazon-beauty": partial(_last_events, 1),
    "amazon-games": partial(_last_days, 184),
    "coop-long": _last_baskets,
    "ebnerd-news": partial(_last_days, 4 / 24),
    "globo-news": partial(_last_days, 2 / 24),
    "kuairand-pure": _last_fifth_in_time,
    "lastfm-long": partial(_last_events, 100),
    "movielens-1m-next": partial(_last_events, 1),
    "movielens-small": _last_fifth_of_each_user,
    "online-retail": partial(_last_days, 14),
    "tafeng": _last_baskets,
}


@dataclass(frozen=True)
class Log:
    events: Columns
    """By user and then time. Labels are `[events, tasks]`."""
    test: Columns
    """In the file's order, and without labels."""
    ids: dict[str, pa.Array]
    """What each column's numbers stand for. The log's own come first."""
    tasks: tuple[str, ...]

    @classmethod
    def read(cls, benchmark: Benchmark) -> "Log":
        tables = benchmark.read("train"), benchmark.read("test")
        size, names = len(tables[0]), tables[0].column_names

        def joined(name: str) -> pa.Array:
            return pa.concat_arrays([table[name].combine_chunks() for table in tables])

        rows, ids = {TIME: joined(TIME).cast(pa.int64()).to_numpy()}, {}
        for name in (name for name in (USER, ITEM, CATEGORY, CONTEXT) if name in names):
            encoded = joined(name).dictionary_encode()
            rows[name], ids[name] = encoded.indices.to_numpy().astype(np.int64), encoded.dictionary
        events, test = take(rows, slice(size)), take(rows, slice(size, None))
        tasks = tuple(name for name in _TASKS if name in names)
        labels = [tables[0][task].to_numpy() for task in tasks] or [np.ones(size, np.int64)]
        events[LABELS] = np.stack(labels, 1)
        events = take(events, np.lexsort((events[TIME], events[USER])))
        back = _CUTS[benchmark.name](events[USER], events[TIME]).astype(np.int64)
        events[STEP], test[STEP] = back.max() - back, np.full(len(test[USER]), back.max() + 1)
        return cls(events, test, ids, tasks or ("label",))

    @property
    def shape(self) -> tuple[int, int]:
        """How many users and items the log has."""
        return int(self.events[USER].max()) + 1, int(self.events[ITEM].max()) + 1

    @property
    def positives_only(self) -> bool:
        return bool(self.events[LABELS].all())

    def labelled(self, rng: np.random.Generator) -> Columns:
        """The rows to learn from. A log of positives gets a uniform negative for each."""
        events = self.events
        if not self.positives_only:
            # ebnerd-news begins with weeks of clicks alone, which serve only as history.
            return take(events, events[STEP] >= events[STEP][events[LABELS][:, 0] == 0].min())
        drawn = rng.choice(np.unique(events[ITEM], return_index=True)[1], len(events[ITEM]))
        items = {name: events[name][drawn] for name in (ITEM, CATEGORY) if name in events}
        return concatenate([events, events | items | {LABELS: 0 * events[LABELS]}])


def held_out(rows: Columns) -> Array:
    """True for the rows of the validation cut."""
    return rows[STEP] == rows[STEP].max()


class Earlier:
    """For each asked row, the events that have its key and an earlier step.

    They are `order[start:stop]`, oldest step first.
    """

    def __init__(self, key: Array, step: Array, asked_key: Array, asked_step: Array) -> None:
        keys = np.unique(np.append(key, asked_key), return_inverse=True)[1]
        own, self._first = np.split(keys * (max(step.max(), asked_step.max()) + 1), [len(key)])
        self.order = np.argsort(own + step, kind="stable")
        self._places, self._step = (own + step)[self.order], asked_step
        self.start = self._places.searchsorted(self._first)
        self.stop = self._places.searchsorted(self._first + asked_step)

    def sums(self, terms: Array, steps: int | None = None) -> Array:
        """Sum `[events, terms]` into `[rows, terms]`, over all earlier steps or the last few."""
        start = self.start
        if steps is not None:
            start = self._places.searchsorted(self._first + np.maximum(self._step - steps, 0))
        totals = np.pad(np.cumsum(terms[self.order], 0), [(1, 0), (0, 0)])
        return totals[self.stop] - totals[start]
