"""What the retriever learns from in a step: a query wherever a user took an item new to them.

Repeats are left to the decayed sums, which count them exactly.
"""

from dataclasses import dataclass

import numpy as np

from vista.data.columns import Array, owners, ranges, run_starts, tiles_of
from vista.data.examples import Examples, horizon_of
from vista.data.hashing import uniform
from vista.data.histories import Histories
from vista.data.schema import ITEM

_TASTES = 8
"""At most so many of the items within an example's horizon train its taste vector."""
_LONGEST_TILE = 12


class ItemSampler:
    """Draws a step's items by the square root of their popularity."""

    def __init__(self, popularity: Array, count: int) -> None:
        self.items, self.count = np.flatnonzero(popularity).astype(np.int32), count
        weights = np.sqrt(popularity[self.items])
        self.chance = weights / weights.sum()
        self.cumulative = np.cumsum(self.chance)

    def __call__(self, seed: int) -> tuple[Array, Array]:
        """Rising item rows, and the log of each one's chance of being among them."""
        if len(self.items) <= self.count:
            return self.items, np.zeros(len(self.items), np.float32)
        draws = uniform(seed, np.arange(self.count))
        at = np.unique(self.cumulative.searchsorted(draws).clip(max=len(self.items) - 1))
        chance = -np.expm1(self.count * np.log1p(-self.chance[at]))
        return self.items[at], np.log(chance).astype(np.float32)


@dataclass(frozen=True)
class NextItems:
    """The softmax has a row for each query, and then one for each example's taste."""

    row: Array
    example: Array
    """For each query, the packed target that it is asked at, and its example."""
    items: Array
    """Rising item rows: those sampled, and those wanted."""
    sampled: Array
    log_chance: Array
    wanted: Array
    """These index `items`, as `sampled` does."""
    wanted_by: Array
    """Each one's row of the softmax."""
    weights: Array
    barred: Array
    """Places in the flattened `[softmax rows, sampled]`: what the user has taken by then."""
    pool: int
    """How many items were sampled from."""

    @classmethod
    def of(
        cls,
        histories: Histories,
        examples: Examples,
        firsts: Array,
        ahead: tuple[int, Array],
        sampler: ItemSampler,
        seed: int,
    ) -> "NextItems":
        """For these examples' targets.

        Args:
            firsts: The rising packed targets at which a user first took an item.
            ahead: The horizon, and the end of each user's targets that may be learned from.
        """
        item, first = histories.targets.columns[ITEM], examples.first
        index, offsets = ranges(firsts.searchsorted(first), firsts.searchsorted(examples.stop))
        targets, example = firsts[index], owners(offsets)
        # The events of a tie are each their own target, and share one query.
        new = run_starts(example, histories.tie_ends[targets])
        row, count = targets[new], np.count_nonzero(new)

        low = firsts.searchsorted(first)
        spans = firsts.searchsorted(horizon_of(histories, first, ahead[0], ahead[1][examples.user]))
        drawn = np.minimum(spans - low, _TASTES)
        place, offsets = ranges(0 * drawn, drawn)
        taster = owners(offsets)
        stride = (spans - low)[taster] / drawn[taster]
        later = firsts[
            low[taster] + ((place + uniform(seed, 1, first[taster])) * stride).astype(int)
        ]
        # A taste weighs as half of its example's next items do.
        shares = np.bincount(example, minlength=len(first))[taster] / (2 * drawn[taster])

        sampled, log_chance = sampler(seed)
        wanted = item[np.concatenate([targets, later])]
        items = np.union1d(sampled, wanted)
        since = _taken_since(histories, examples, firsts, sampled)
        of_row = np.concatenate([example[new], np.arange(len(first))])
        until = np.concatenate([histories.tie_ends[row], first]).astype(np.int32)
        return cls(
            row,
            example[new],
            items,
            items.searchsorted(sampled),
            log_chance,
            items.searchsorted(wanted),
            np.concatenate([np.cumsum(new) - 1, count + taster]),
            np.concatenate([np.ones(len(targets)), shares], dtype=np.float32),
            np.flatnonzero(since[owners(examples.passes)[of_row]] < until[:, None]),
            len(sampler.items),
        )


def _taken_since(histories: Histories, examples: Examples, firsts: Array, sampled: Array) -> Array:
    """`[passes, sampled]`: the packed target at which each pass's user first took each item."""
    last = examples.passes[1:] - 1
    starts = histories.targets.offsets[examples.user[last]]
    stops = np.maximum.reduceat(examples.stop, examples.passes[:-1]) if len(last) else last
    starts = np.maximum(starts, examples.first[last] - (examples.seen - examples.start)[last])
    index, offsets = ranges(firsts.searchsorted(starts), firsts.searchsorted(stops))
    taken = histories.targets.columns[ITEM][firsts[index]]
    column = sampled.searchsorted(taken).clip(max=len(sampled) - 1)
    found = sampled[column] == taken
    since = np.full((len(last), len(sampled)), np.iinfo(np.int32).max, np.int32)
    since[owners(offsets)[found], column[found]] = firsts[index[found]]
    return since


def query_tiles(example: Array, last: Array, floor: Array, window: int) -> tuple[Array, ...]:
    """The fields of `Queries`, for queries that each read the `window` events up to their `last`.

    Events are numbered from 1, and those of a query's example begin after its `floor`.
    """
    starts = run_starts(example)
    ahead = last - last[starts][np.cumsum(starts) - 1]
    size = int(np.clip(1.5 * len(last) / max(starts.sum(), 1), 1, _LONGEST_TILE))
    starts = run_starts(example, ahead // size)
    longest = np.diff(np.flatnonzero(starts), append=len(starts)).max(initial=1)
    members, place = tiles_of(starts, longest)
    low, high = np.maximum(last - window, floor)[members[:, 0]], last[members[:, -1]]
    rows = low[:, None] + 1 + np.arange((high - low).max(initial=0))
    return (
        example[members[:, 0]],
        rows * (rows <= high[:, None]),
        members,
        place,
        last * (last > floor),
    )
