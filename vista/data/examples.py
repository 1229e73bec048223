"""Point-in-time examples: which summary, recent events and labelled rows go together.

These are only indexes into histories.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.columns import Array, offsets_of, owners, ranges, run_starts, sums
from vista.data.histories import Histories
from vista.data.schema import TIME

_MOST_TARGETS = 256  # In one training example.
_MEAN_TARGETS, _MEAN_LIST_TARGETS = 64, 24  # At most, between the cuts of a causal pass.
# A user's targets are dealt into a few passes, so that they reach different steps.
_MOST_PASSES = 4
_WITHOUT_RECENT = 0.15
_LAGGING, _OPENINGS = 0.25, 0.125
_RECONSTRUCTED = 0.125
_ROW_WORK, _EXAMPLE_WORK = 16, 32  # About what each costs to train on, in history events.


@dataclass(frozen=True)
class Examples:
    """Examples in runs that share one pass of stage 1. Positions count from a user's first event.

    The summary reads events `start:cut`. The ranker reads the `recent` events before `seen`,
    and scores packed targets `first:stop`, all strictly later than event `seen - 1`.
    """

    user: Array
    start: Array
    cut: Array
    seen: Array
    recent: Array
    first: Array
    stop: Array
    window: Array
    """Where a window to reconstruct starts; -1 for none."""
    passes: Array
    """Offsets of each pass's examples. The last of them has the pass's longest cut."""

    @property
    def pass_events(self) -> Array:
        return (self.cut - self.start)[self.passes[1:] - 1]

    @property
    def pass_targets(self) -> Array:
        return sums(self.stop - self.first, self.passes)

    @property
    def pass_work(self) -> Array:
        examples = np.diff(self.passes)
        return self.pass_events + _ROW_WORK * self.pass_targets + _EXAMPLE_WORK * examples

    def select(self, passes: Array) -> "Examples":
        index, offsets = ranges(self.passes[passes], self.passes[passes + 1])
        arrays = {f.name: getattr(self, f.name)[index] for f in fields(self) if f.name != "passes"}
        return Examples(**arrays, passes=offsets)


def training_examples(
    histories: Histories,
    held_out: Array,
    model: ModelConfig,
    train: TrainConfig,
    rng: np.random.Generator,
    *,
    refit: Callable[[Array], Array | float] | None = None,
    kept: Callable[[Array], Array] | None = None,
    only: Array | None = None,
    refresh: int | None = None,
    lists: bool = False,
) -> Examples:
    """Make each target before `held_out` part of exactly one example.

    For the refit: each held-out target, and earlier ones, so that they are not forgotten, with
    the probability that `refit` gives for their time. `only` marks the targets to use at all.
    Otherwise `kept` may give such a probability for every target.
    With `refresh`, no example outlasts a snapshot. With `lists`, all have their recent events.
    """
    causal = model.attention == "qla_causal" or not model.summarizes
    half = max(train.max_history // 2 // model.block, 1) * model.block
    longest = (_MEAN_LIST_TARGETS if lists else _MEAN_TARGETS) if causal else None
    first, stop = _target_runs(histories, held_out, train.cuts, half, longest, rng, refresh)
    if only is not None:
        first = np.union1d(first, np.flatnonzero(run_starts(only)))
        first, stop = first[only[first]], np.append(first[1:], len(only))[only[first]]
    if lists:
        # A user's first event says only what is popular, and so is mostly left out.
        opening = (histories.visible[first] == 0) & (rng.random(len(first)) >= _OPENINGS)
        first = np.where(opening, histories.tie_ends[first], first)
        first, stop = first[first < stop], stop[first < stop]
    user = histories.target_user[first]
    keep = first < held_out[user]
    if refit:
        keep = ~keep | (rng.random(len(keep)) < refit(histories.targets.columns[TIME][first]))
    elif kept:
        keep &= rng.random(len(keep)) < kept(histories.targets.columns[TIME][first])
    first, stop, user = first[keep], stop[keep], user[keep]
    seen = histories.visible[first]

    lane = seen
    if causal:
        lanes = np.clip(histories.targets.lengths[user] // _MEAN_TARGETS, 1, _MOST_PASSES)
        # A cut inside the first block gets its own short pass, or it would round down to nothing.
        lane = np.where(seen < model.block, seen, -1 - rng.integers(0, lanes))
    keys = (lane, (first - histories.targets.offsets[user]) // half, seen // half, user)
    order = np.lexsort(keys)
    passes = np.append(np.flatnonzero(run_starts(*(key[order] for key in keys))), len(order))
    first, stop, user, seen = first[order], stop[order], user[order], seen[order]
    start = np.maximum(seen // half - 1, 0) * half

    # Between snapshots a summary lags behind the recent events, so some do here too.
    sizes = np.diff(passes)
    if causal:
        end = np.repeat(seen[passes[1:] - 1], sizes)
        cut = np.where(seen == end, seen, seen - seen % model.block)
    else:
        lag = rng.integers(0, model.recent + 1, len(sizes)) * (rng.random(len(sizes)) < _LAGGING)
        cut = np.maximum(seen - np.repeat(lag, sizes), start)
    recent = np.minimum(seen, model.recent)
    if model.summarizes:
        recent *= rng.random(len(seen)) >= (0 if lists else _WITHOUT_RECENT)
        seen = np.where(recent > 0, seen, cut)
    else:
        cut = start

    latest = np.maximum(cut - model.reconstruction_window, start)
    chosen = (cut - start > 1) & (rng.random(len(cut)) < _RECONSTRUCTED)
    window = np.where(chosen, rng.integers(start, latest + 1), -1)
    return Examples(user, start, cut, seen, recent, first, stop, window, passes)


def _target_runs(
    histories: Histories,
    held_out: Array,
    cuts: int,
    half: int,
    mean_targets: int | None,
    rng: np.random.Generator,
    refresh: int | None,
) -> tuple[Array, Array]:
    """Divide the targets into runs, at random changes of time."""
    user, offsets = histories.target_user, histories.targets.offsets
    ties = np.flatnonzero(run_starts(user, histories.visible))
    # Users differ, so that the model sees both fresh summaries and old ones.
    rate = cuts * rng.uniform(0.25, 1, len(histories)) / np.clip(histories.targets.lengths, 1, half)
    if mean_targets:
        rate = np.maximum(rate, 1 / mean_targets)
    if histories.rows is not None:
        rate = np.ones_like(rate)
    starts = np.zeros(len(user) + 1, bool)
    starts[ties] = rng.random(len(ties)) < rate[user[ties]] * np.diff(ties, append=len(user))
    if refresh:
        starts[:-1] |= run_starts(histories.targets.columns[TIME] // refresh)
    starts[offsets] = starts[held_out] = True
    index = np.arange(len(starts))
    starts |= (index - np.maximum.accumulate(index * starts)) % _MOST_TARGETS == 0
    bounds = np.flatnonzero(starts)
    return bounds[:-1], bounds[1:]


def horizon_of(histories: Histories, first: Array, events: int, limit: Array) -> Array:
    """The end of the `events` targets from each `first`, and of any that tie with the last."""
    return np.minimum(histories.tie_ends[np.minimum(first + events, limit) - 1], limit)


def steps(examples: Examples, order: Array, targets: int, events: int) -> list[Array]:
    """Divide passes, in this order, into even steps that keep near both budgets."""
    cost = np.maximum(examples.pass_targets / targets, examples.pass_events / events)[order]
    return [order[part] for part in budgeted(cost)]


def budgeted(cost: Array) -> list[slice]:
    """Runs of about equal total cost, about 1 at most. A larger entry stands by itself."""
    if len(cost) == 0:
        return []
    total = np.cumsum(cost)
    run = ((total - cost) * (np.ceil(total[-1]) / max(total[-1], 1e-9))).astype(np.int64)
    bounds = offsets_of(np.unique(np.cumsum(run_starts(run) | (cost >= 1)), return_counts=True)[1])
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def dealt(cost: Array, count: int) -> list[Array]:
    """The entries in `count` parts of about equal cost, from the lightest part to the heaviest.

    The costliest entry is dealt first, each to the part that has least.
    """
    parts: list[tuple[float, int, list[int]]] = [(0, number, []) for number in range(count)]
    order = np.argsort(-cost, kind="stable")
    for entry, amount in zip(order.tolist(), cost[order].tolist(), strict=True):
        load, number, entries = parts[0]
        entries.append(entry)
        heapq.heapreplace(parts, (load + amount, number, entries))
    return [np.sort(np.array(entries, np.int64)) for _, _, entries in sorted(parts)]


@dataclass(frozen=True)
class Cached:
    """Summaries that another model made earlier, joined to labelled rows.

    Each distinct summary is held once. Entry 0 is that of an empty history.
    """

    entry: Array
    """For each row."""
    values: Array
    """int8, `[entries, tokens, dim]`."""
    scale: Array
    events: Array
    last_time: Array

    def tokens(self, entries: Array) -> Array:
        return self.values[entries] * self.scale[entries, :, None]

    def regrouped(self, examples: Examples) -> Examples:
        """The same rows, with one summary to an example and no history to read."""
        index, offsets = ranges(examples.first, examples.stop)
        example = owners(offsets)
        starts = np.flatnonzero(run_starts(example, self.entry[index]))
        first, user = index[starts], examples.user[example[starts]]
        stop, zero = first + np.diff(starts, append=len(index)), np.zeros_like(first)
        passes = np.arange(len(first) + 1)
        return Examples(user, zero, zero, zero, zero, first, stop, zero - 1, passes)
