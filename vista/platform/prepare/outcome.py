"""The buckets' results, folded into the next version the same whichever finishes first."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from vista.config.data import DataConfig
from vista.data.catalog import IS_IN, NEVER_IN, UNSEEN, Catalog
from vista.data.columns import Array, is_missing, overwrite
from vista.data.funnels import Evidence, Funnel
from vista.data.hashing import bucket_of, hash_id
from vista.data.health.cleaning import Cleaning
from vista.data.health.duplicates import Overlap
from vista.data.health.profile import Profile, busy_user, outsized
from vista.data.health.tally import Tally
from vista.files import Location
from vista.platform.prepare.shuffle import NEVER, Gather, Gathered
from vista.store.prepared.dataset import Bucket, read_sightings
from vista.timetable import seconds_of


class Outcome:
    def __init__(
        self,
        gather: Gather,
        catalog: Catalog,
        rejects: list[Location],
        past: Profile,
        config: DataConfig,
    ) -> None:
        """`catalog` has the counts from before, which the results add to unless they recount."""
        self.gather, self.rejects, self.config, self._past = gather, rejects, config, past
        items = {name: values.copy() for name, values in catalog.items.items()}
        events = catalog.popularity * (not gather.recount)
        self._catalog, self.schema = replace(catalog, items=items, popularity=events), gather.schema
        self.funnel: Funnel | None = None
        self.buckets: dict[int, Bucket] = {}
        self.busiest: dict[int, dict[str, int]] = {}
        self.evidence: list[Evidence] = []
        self.overlaps: dict[int, Overlap] = defaultdict(Overlap)
        self.surveyed, self.new = Tally(), Tally()
        self.last_time, self.forgotten = int(NEVER), 0
        self.first = np.full(len(events), UNSEEN)
        """The time of each item's first event, among those that were described."""
        logged = (f.column for f in self.schema.features_of("item") if not f.joined)
        self.seen = {
            name: (np.full(len(events), NEVER), np.full(len(events), -1)) for name in logged
        }
        """For each logged feature, the time and the bucket that each item's value is from."""
        if gather.before and not gather.recount:
            self.last_time = gather.before.manifest.newest_time
            for name, time in read_sightings(gather.before).items():
                self.seen[name][0][: len(time)] = time

    def add(self, number: int, gathered: Gathered) -> None:
        self.buckets[number] = gathered.bucket
        self.busiest |= {number: gathered.busiest} if gathered.busiest is not None else {}
        self.forgotten += gathered.forgotten
        self.evidence += filter(None, [gathered.evidence])
        self.last_time = max(self.last_time, gathered.newest_time)
        self.surveyed, self.new = self.surveyed + gathered.surveyed, self.new + gathered.new
        for source, overlap in gathered.overlaps.items():
            self.overlaps[source] += overlap
        self._catalog.popularity[gathered.items] += gathered.events
        self.first[gathered.items] = np.minimum(self.first[gathered.items], gathered.first)
        for name, sighting in gathered.sightings.items():
            time, bucket = self.seen[name]
            held = time[sighting.items]
            wins = (sighting.time > held) | (
                (sighting.time == held) & (number > bucket[sighting.items])
            )
            items = sighting.items[wins]
            time[items], bucket[items] = sighting.time[wins], number
            overwrite(self._catalog.items, items, {name: sighting.values[wins]})

    @cached_property
    def catalog(self) -> Catalog:
        catalog = self._catalog
        assert catalog.in_table is not None
        listed = (catalog.popularity > 0) | (catalog.in_table != NEVER_IN)
        first = np.where(listed, self.first.clip(max=self.newest_time), UNSEEN)
        before = self.gather.before.catalog.first_seen if self.gather.before else None
        if before is not None:
            # Where all the events were described, only the table can have had an item earlier.
            kept = (catalog.in_table != NEVER_IN)[: len(before)] | (not self.gather.recount)
            np.minimum(first[: len(before)], before, out=first[: len(before)], where=kept)
        listed = catalog.in_table == IS_IN if self.config.list_table_only else listed
        return replace(catalog, listed=listed & (np.arange(len(listed)) > 0), first_seen=first)

    @cached_property
    def past(self) -> Profile:
        """Of the events that were stored already."""
        return self._past.after(self.surveyed, self.gather.sources.start - 1, self.schema)

    @cached_property
    def profile(self) -> Profile:
        return self.past.after(self.new, self.gather.append, self.schema)

    @property
    def events(self) -> int:
        return sum(each.events for each in self.buckets.values())

    @property
    def newest_time(self) -> int:
        clock = self.profile.clock
        return clock.now if clock and "times" not in self.config.keep_outliers else self.last_time

    @property
    def sightings(self) -> dict[str, Array]:
        """One from ahead of the clock gives way to the next that comes."""
        return {name: time.clip(max=self.newest_time) for name, (time, _) in self.seen.items()}

    def uncertain_overlaps(self, again: Collection[int]) -> tuple[int, ...]:
        """The sources whose rows only happen to equal others'. Those read `again` are not."""
        twins = max(each.twins for each in self.profile.batches) if self.profile.batches else 0
        first = self.gather.sources.start
        return tuple(
            source
            for source, overlap in self.overlaps.items()
            if overlap.matched and not (source - first in again or overlap.is_certain(twins, first))
        )

    @cached_property
    def _counts(self) -> dict[str, int]:
        return {user: count for each in self.busiest.values() for user, count in each.items()}

    @cached_property
    def busy_user(self) -> int:
        """The buckets that did not change still have theirs."""
        users, before = sum(each.users for each in self.buckets.values()), self.gather.before
        found = busy_user(self._counts, users, self.events)
        if before is None or len(self.busiest) == len(self.buckets):
            return found
        return before.manifest.busy_user and max(found, before.manifest.busy_user)

    @cached_property
    def outsized(self) -> dict[str, int]:
        """Among the users of the buckets that changed."""
        kept = "users" in self.config.keep_outliers
        return {} if kept else outsized(self._counts, self.busy_user, self.events)

    @cached_property
    def cleaning(self) -> Cleaning:
        config, clock, before = self.config, self.profile.clock, self.gather.before
        keys = np.array(before.manifest.cleaning.outsized if before else (), np.uint64)
        keys = keys[~np.isin(bucket_of(keys, len(self.buckets)), list(self.busiest))]
        within = round(1e6 * (seconds_of(config.merge_within or "0") or 0)) * self.schema.clock
        cleaning = Cleaning(
            merge_within=None if config.merge_within is None else within,
            bounds_labels="values" not in config.keep_outliers,
            outsized=tuple(sorted([*keys.tolist(), *map(hash_id, self.outsized)])),
        )
        if clock is None or "times" in config.keep_outliers:
            return cleaning
        return cleaning.model_copy(update={"earliest": clock.earliest, "latest": clock.latest})


def table_marks(catalog: Catalog) -> Array:
    """`Catalog.in_table`. In one of an earlier release, only an item's row can tell."""
    if catalog.in_table is not None:
        return catalog.in_table
    logged = {f.column for f in catalog.schema.features if not f.joined}
    joined = [~is_missing(values) for name, values in catalog.items.items() if name not in logged]
    unlogged = (catalog.popularity == 0) & (np.arange(len(catalog.popularity)) > 0)
    return IS_IN * np.any([*joined, unlogged & bool(joined)], 0)
