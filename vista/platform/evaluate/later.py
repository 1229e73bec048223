"""Judge a snapshot on the events that came after it, beside the baselines."""

from collections.abc import Sequence

import numpy as np

from vista.data.columns import Array, Columns, offsets_of, owners, take
from vista.data.histories import Packed
from vista.data.list_quality import GIVEN, MODEL
from vista.data.schema import ITEM, TIME
from vista.platform.evaluate.baselines import Baselines, baseline_lists
from vista.platform.evaluate.lists import TOP, Tally, Wanted, among
from vista.platform.ranking.users import Users
from vista.platform.scoring.lists import ListRules, user_lists
from vista.platform.scoring.scorer import Scorer
from vista.store.snapshots.lookup import Entry

_USERS = 1024


class SnapshotJudge:
    """Each known user who took something gets one list, as of their first later event."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.repeats = scorer, bool(scorer.lists and scorer.lists.repeats)
        self.choices = scorer.trained.baselines
        self.baselines = Baselines(scorer.statistics, self.repeats) if self.choices else None

    def lists(
        self, entries: Sequence[Entry], keys: Array, events: Packed, given: Array | None = None
    ) -> Tally:
        """`events` have their labels. Items that the snapshot lacks have rows beyond its own.

        `given` is another system's lists, `[users, TOP]`.
        """
        scorer, total, user = self.scorer, Tally(), owners(events.offsets)
        if scorer.no_lists:
            return total
        positive = scorer.objective.positives(events.columns, slice(None))
        known = np.array([entry.known for entry in entries], bool)
        asked = np.flatnonzero(known & (np.bincount(user, positive, len(entries)) > 0))
        names = [TIME, *(feature.column for feature in scorer.schema.features_of("context"))]
        # The settings that did best on the same kind of task: one basket each, or several.
        first, last = (events.columns[TIME][events.offsets[asked + end] - end] for end in (0, 1))
        chosen = self.choices.get("next" if 2 * sum(first == last) > len(asked) else "horizon", {})
        for start in range(0, len(asked), _USERS):
            part = asked[start : start + _USERS]
            own, later = [entries[at] for at in part], events.select(part)
            pairs = owners(later.offsets) << 32 | later.columns[ITEM]
            pairs = np.unique(pairs[scorer.objective.positives(later.columns, slice(None))])
            each_seen = list(map(scorer.seen, own))
            seen = Packed({ITEM: np.concatenate(each_seen)}, offsets_of(list(map(len, each_seen))))
            requests = take({name: later.columns[name] for name in names}, later.offsets[:-1])
            lists = {MODEL: self._of_model(own, requests)}
            lists |= baseline_lists(self._for_baselines(own, seen), chosen)
            if given is not None:
                lists[GIVEN] = given[part]
            history = np.array([entry.events for entry in own])
            total.merge(Wanted(keys[part], history, pairs, among(pairs, seen)).judge(lists, chosen))
        return total

    def _of_model(self, entries: Sequence[Entry], requests: Columns) -> Array:
        scorer, lists = self.scorer, np.zeros((len(entries), TOP), np.int64)
        rules = ListRules(
            TOP, scorer.attributes.subset(()), seen="allow" if self.repeats else "exclude"
        )
        for at, own in enumerate(user_lists(scorer, entries, requests, rules, scorer.objective)):
            lists[at, : len(own[ITEM])] = own[ITEM]
        return lists

    def _for_baselines(self, entries: Sequence[Entry], seen: Packed) -> Columns:
        if not self.baselines:
            return {}
        states = Users.of(entries, self.scorer.statistics).states
        excluded = Packed(seen.columns, seen.offsets * (not self.repeats))
        return self.baselines.read(self.scorer.tables, states, np.arange(len(entries)), excluded)
