"""Making lists under a request's rules. HTTP, `Ranker`, files and evaluation all use this.

A list grows in rounds. Each ranks more candidates, and appends the best of all that are waiting.
The rounds do not depend on how much of the list is asked for, so its pages fit together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Literal, NamedTuple

import numpy as np

from vista.data.catalog import blank
from vista.data.columns import Array, Columns, concatenate, offsets_of, take
from vista.data.histories import Packed
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME
from vista.features.candidates import CANDIDATES
from vista.features.kernels import kernel, plain
from vista.platform.ranking.search import Quota, Subset
from vista.platform.scoring.messages import MOST_RULES
from vista.platform.scoring.scorer import Scorer
from vista.store.snapshots.lookup import Entry

KEY, OUTPUTS = "key", "outputs"
"""With `ITEM`, the columns of candidates and of lists. The key is the log odds to sort by."""

_ROUNDS, _LATER_ROUNDS = ((CANDIDATES, 100), (384, 156), (512, 256)), (1024, 512)
"""How many candidates a round brings, and how many of the best it then considers for the list."""
_SPARE = 4
"""With caps, a later round retrieves up to this many times the cap of each value."""
_DEPTH = 3
"""As `Quota.depth`, for the candidates that a boost adds."""
_BATCH = 1 << 14
"""About this many candidates go through the ranker at once."""
_NO_ROWS = np.zeros(0, np.int64)


class Cap(NamedTuple):
    """A request's `at_most` rule: no more than `most` listed items may share a value."""

    codes: Array
    offsets: Array
    largest: int
    """With `codes` and `offsets`, as `Attribute.codes` gives them."""
    most: int


class Boost(NamedTuple):
    favoured: Subset
    """The items that meet its condition or, if it lowers their odds, the others."""
    log_odds: float
    """What it adds to the keys of the favoured items."""


@dataclass(frozen=True)
class ListRules:
    """A request's rules for its list, with items as rows of the catalogue."""

    top: int
    subset: Subset
    offset: int = 0
    excluded: Array = field(default_factory=_NO_ROWS.copy)
    seen: Literal["exclude", "allow", "only"] = "allow"
    recent: Array = field(default_factory=_NO_ROWS.copy)
    """Item rows that count as seen, even if their events came too late to join the history."""
    caps: Sequence[Cap] = ()
    boosts: Sequence[Boost] = ()
    explain: bool = False

    @property
    def end(self) -> int:
        return self.offset + self.top

    @property
    def candidates(self) -> int:
        """About how many candidates the list needs."""
        return (CANDIDATES if self.end <= _ROUNDS[0][1] else 2 * self.end) * (1 + len(self.boosts))


Rank = Callable[[list[int], Packed, Sequence[Quota]], Packed]
"""Retrieves and scores candidates, given the lists' indices, their excluded items and quotas.

The first quota is for any item that passes the filter, and the others are for boosts.
"""


def user_lists(
    scorer: Scorer, entries: Sequence[Entry], given: Columns, rules: ListRules, objective: Objective
) -> Iterator[Columns]:
    """Each user's list. `given` may hold their times and contexts."""
    requests, size = with_defaults(scorer, entries, given), max(_BATCH // rules.candidates, 1)
    for start in range(0, len(entries), size):
        own, columns = entries[start : start + size], take(requests, slice(start, start + size))
        yield from batch_of_lists(scorer, own, columns, [rules] * len(own), objective, online=False)


def batch_of_lists(
    scorer: Scorer,
    entries: Sequence[Entry],
    requests: Columns,
    rules: Sequence[ListRules],
    objective: Objective,
    *,
    online: bool,
) -> list[Columns]:
    """Each user's list under their own rules, at their time and context. See `Requests.online`."""

    def rank(lists: list[int], excluded: Packed, wanted: Sequence[Quota]) -> Packed:
        own = [entries[at] for at in lists], take(requests, np.array(lists))
        found, outputs = scorer.candidates(*own, excluded, wanted, online)
        keys = {KEY: objective.list_keys(outputs), OUTPUTS: outputs}
        return Packed(found.columns | keys, found.offsets)

    return make_lists(rank, rules, list(map(scorer.seen, entries)))


def with_defaults(scorer: Scorer, entries: Sequence[Entry], given: Columns) -> Columns:
    requests = blank(scorer.schema.features_of("context"), len(entries)) | given
    if TIME not in requests:
        requests[TIME] = np.array([scorer.now(entry) for entry in entries])
    return requests


def make_lists(
    rank: Rank, rules: Sequence[ListRules], seen: Sequence[Array] = (_NO_ROWS,)
) -> list[Columns]:
    """A list for each set of rules, with its array of seen item rows."""
    lists = [_List(*each) for each in zip(rules, seen, strict=True)]
    for count, considered in chain(_ROUNDS, repeat(_LATER_ROUNDS)):
        searches: dict[tuple[Subset, ...], list[int]] = {}
        for at, each in enumerate(lists):
            if not each.done:
                favoured = (boost.favoured for boost in each.rules.boosts)
                searches.setdefault((each.subset, *favoured), []).append(at)
        if not searches:
            break
        for (subset, *favourites), members in searches.items():
            barred = [lists[at].excluded for at in members]
            excluded = Packed({ITEM: np.concatenate(barred)}, offsets_of(list(map(len, barred))))
            boosted = (Quota(considered, subset.within(each), _DEPTH) for each in favourites)
            found = rank(members, excluded, [Quota(count, subset), *boosted])
            for place, at in enumerate(members):
                lists[at].add(found.columns_of(place), count, considered)
    return [take(each.listed, slice(each.rules.offset, each.rules.end)) for each in lists]


class _List:
    """One list, while it grows round by round."""

    def __init__(self, rules: ListRules, seen: Array) -> None:
        self.rules, self.subset, self.excluded = rules, rules.subset, rules.excluded
        if rules.seen == "exclude":
            self.excluded = np.concatenate([rules.excluded, rules.recent, seen])
        elif rules.seen == "only":
            self.subset = rules.subset.among(np.concatenate([rules.recent, seen]))
        self.listed: Columns = {}
        self.waiting: Columns = {}
        self.done = False

    def add(self, found: Columns, count: int, considered: int) -> None:
        """Take in a round's candidates, of which `count` were wanted."""
        rules, items = self.rules, found[ITEM]
        for favoured, log_odds in rules.boosts:
            found = found | {KEY: found[KEY] + log_odds * favoured.passes[items]}
        waiting = concatenate([self.waiting, found]) if self.waiting else found
        order, short = np.argsort(-waiting[KEY], kind="stable"), len(items) < count
        cut = len(order) if short else considered
        best, rest = order[:cut], order[cut:]
        listed = take(waiting, best)
        listed = concatenate([self.listed, listed]) if self.listed else listed
        self.listed = take(listed, _fitting(rules.caps, listed[ITEM])[0]) if rules.caps else listed
        exhausted = short and not (self.subset.thinned and len(items))
        self.done = exhausted or len(self.listed[ITEM]) >= rules.end
        if not self.done:
            self.waiting, self.excluded = take(waiting, rest), np.append(self.excluded, items)
            self.subset = self._with_room() if rules.caps else self.subset

    def _with_room(self) -> Subset:
        """The items that the caps still allow, thinned so that a search covers many values."""
        caps, passes = self.rules.caps, self.subset.passes.copy()
        for cap, room in zip(caps, _fitting(caps, self.listed[ITEM])[1], strict=True):
            _drop_full(_values(cap), room, passes)
        spare = [cap._replace(most=_SPARE * cap.most) for cap in caps]
        return Subset(passes, lambda rows, count: rows[_fitting(spare, rows)[0][:count]])


def _fitting(caps: Sequence[Cap], rows: Array) -> tuple[Array, list[Array]]:
    """Apply the caps to `rows` in order. Returns the indices kept, and each cap's room by code."""
    rooms = [np.full(cap.largest + 1, cap.most, np.int32) for cap in caps]
    for room in rooms:
        room[0] = np.iinfo(np.int32).max  # Missing values are not capped.
    # Pad to a fixed number of caps, so that one compiled loop serves every request.
    every = [(_values(cap), room) for cap, room in zip(caps, rooms, strict=True)] * MOST_RULES
    _fit(
        tuple(every[:MOST_RULES]),
        len(caps),
        plain(rows, np.int64),
        fits := np.ones(len(rows), bool),
    )
    return np.flatnonzero(fits), rooms


def _values(cap: Cap) -> tuple[Array, Array]:
    return plain(cap.codes, np.int32), plain(cap.offsets, np.int64)


@kernel
def _drop_full(values: tuple, room: Array, passes: Array) -> None:
    codes, offsets = values
    for row in range(len(passes)):
        for at in range(offsets[row], offsets[row + passes[row]]):
            passes[row] &= room[codes[at]] > 0


@kernel
def _fit(caps: tuple, count: int, rows: Array, fits: Array) -> None:
    for place, row in enumerate(rows):
        for number in range(count):
            (codes, offsets), room = caps[number]
            for at in range(offsets[row], offsets[row + 1]):
                fits[place] &= room[codes[at]] > 0
        for number in range(count * fits[place]):
            (codes, offsets), room = caps[number]
            for at in range(offsets[row], offsets[row + 1]):
                room[codes[at]] -= codes[at] not in codes[offsets[row] : at]
