"""Candidate generation for lists, which is the same in training, validation and serving."""

from collections.abc import Sequence

import numpy as np

from vista.data.columns import Array
from vista.data.histories import Packed
from vista.data.schema import ITEM
from vista.features.kernels import keep_best, kernel, plain, slot_of
from vista.features.statistics import ItemTables, Statistics
from vista.features.user import States, strongest_items

CANDIDATES = 128
"""How many candidates are ranked for the first 100 items of a list."""
_OWN, _NEIGHBOURS = 64, 80
_ANY = plain(np.zeros(0), bool)


def suggestions(
    statistics: Statistics, tables: ItemTables, states: States, state: Array
) -> tuple[Array, ...]:
    """The sources of candidates other than the retriever, for `take_turns`.

    They are the user's own items (twice, for two turns), their neighbours, and the trending items.
    `state` is each request's index in `states`.
    """
    config = statistics.config
    own = strongest_items(states, state, _OWN * bool(config.counted), 0.5)[0]
    near = own[:, :0]
    if tables.neighbours:
        near = tables.neighbours.strongest(*statistics.sources(states, state), _NEIGHBOURS)
    return own, own, near, tables.rising[None, : None if config.trends else 0]


def best_of_each(rows: Array, scores: Array, count: int) -> Array:
    """For each row of `scores`, the `count` of `rows` with the highest above 0, padded with 0."""
    order = np.argsort(-scores, 1)[:, :count]
    return rows[order] * (np.take_along_axis(scores, order, 1) > 0)


def joined(parts: Sequence[Array], excluded: Packed) -> Array:
    """Merge several arrays of candidates, without duplicates or needless padding."""
    if len(parts) == 1:
        return parts[0]
    every = np.hstack(parts)
    chosen = take_turns((every,), every.shape[1], excluded)
    return chosen[:, : max(np.count_nonzero(chosen.any(0)), 1)]


def take_turns(
    sources: tuple[Array, ...], count: int, excluded: Packed, allowed: Array | None = None
) -> Array:
    """Interleave the sources round-robin into `[requests, count]` distinct items, padded with 0.

    A source has a row for each request, or one for all. `allowed` says for each item row whether it
    passes the filter.
    """
    chosen = np.zeros((len(excluded.lengths), count), np.int32)
    # Always five, so that one compiled loop serves every caller.
    five = tuple(plain(each, np.int64) for each in (*sources, *[chosen[:, :0]] * 5)[:5])
    passes = _ANY if allowed is None else plain(allowed, bool)
    barred = plain(excluded.columns[ITEM], np.int64), plain(excluded.offsets, np.int64)
    _take_turns(five, *barred, passes, chosen)
    return chosen


def highest(scores: Array, count: int, excluded: Packed, allowed: Array) -> Array:
    """`[requests, count]`: the best columns of `scores`, which is overwritten, padded with 0."""
    chosen = np.zeros((len(scores), count), np.int64)
    barred = plain(excluded.columns[ITEM], np.int64), plain(excluded.offsets, np.int64)
    _highest(scores, *barred, plain(allowed, bool), chosen)
    return chosen


@kernel
def _highest(scores: Array, excluded: Array, offsets: Array, allowed: Array, chosen: Array) -> None:
    for request in range(len(chosen)):
        own, best, kept = scores[request], chosen[request], np.full(chosen.shape[1], -np.inf)
        for item in excluded[offsets[request] : offsets[request + 1]]:
            own[item] = -np.inf
        floor = _floor(own, allowed, len(best))
        for item in range(len(own)):
            if own[item] >= floor and own[item] > kept[-1] and allowed[item]:
                keep_best(best, kept, item, np.float64(own[item]))


@kernel
def _floor(scores: Array, allowed: Array, count: int) -> float:
    """A lower bound on the top `count` allowed scores. It spares most calls of `keep_best`."""
    tops = np.full(count + 1, -np.inf, scores.dtype)
    for start in range(0, len(scores), len(tops)):
        own, passes = scores[start : start + len(tops)], allowed[start : start + len(tops)]
        for at in range(len(own)):
            tops[at] = own[at] if (own[at] > tops[at]) & passes[at] else tops[at]
    return float(min(tops))


@kernel
def _take_turns(
    sources: tuple, excluded: Array, offsets: Array, allowed: Array, chosen: Array
) -> None:
    for request in range(len(chosen)):
        barred = excluded[offsets[request] : offsets[request + 1]]
        taken = np.zeros(4 << int(np.log2(len(barred) + chosen.shape[1])), np.int64)
        for item in barred:
            taken[slot_of(taken, item)] = item
        places, count, before = np.zeros(len(sources), np.int64), 0, -1
        while before < count < chosen.shape[1]:
            before = count
            for number in range(len(sources)):
                source = sources[number][min(request, len(sources[number]) - 1)]
                while places[number] < len(source) and count < chosen.shape[1]:
                    item = source[places[number]]
                    places[number] += 1
                    slot = slot_of(taken, item)
                    if item and not taken[slot] and (len(allowed) == 0 or allowed[item]):
                        taken[slot] = chosen[request, count] = item
                        count += 1
                        break
