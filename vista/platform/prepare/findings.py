"""What `prepare` says of a batch: what it mended, what a setting would, and what is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.catalog import IS_IN, WAS_IN, Listed, distinct
from vista.data.hashing import hash_id
from vista.data.health.clock import DAY, Times
from vista.data.health.profile import FEW, Doubt, describe_outsized
from vista.data.health.tally import KNOWN_ITEMS, KNOWN_USERS, RETRIES, RETRY_SECONDS, Tally
from vista.data.logs.splits import first_events
from vista.data.schema import ITEM, USER, label_column
from vista.platform.prepare.job import Job
from vista.platform.prepare.outcome import Outcome, table_marks
from vista.store.prepared.sources import Unusual
from vista.timetable import moment

_RETRIES, _REPLAYED = 0.02, 0.005
_RETRYING, _RESPELLED = 20, 10
"""The shares of events, and the numbers of users and of ids, from which these get a warning."""


@dataclass
class Findings:
    job: Job
    outcome: Outcome

    def notes(self) -> Iterator[str]:
        outcome, first = self.outcome, self.job.sources.start
        clock = outcome.profile.clock if outcome.new.times else None
        if clock and clock.last > outcome.newest_time + max(clock.pause, DAY):
            yield (
                f"A few users' events go on to {moment(clock.last, True)}. The log's clock waits "
                f"at {moment(clock.now, True)} until more users get there."
            )
        for number, overlap in sorted(outcome.overlaps.items()):
            if not overlap.matched:
                continue
            name, count = self.job.intake.names[number - first], overlap.matched
            if number in outcome.gather.spared:
                yield (
                    f"Kept {count:,} events of {name} that equal others, as more units of the same "
                    "orders. If they are copies, set data.merge_within=0."
                )
            else:
                yield f"Left out {count:,} events of {name}, which the log had already."

    def warnings(self) -> Iterator[str]:
        config, lines = self.job.config, list[str]()
        if self.job.layout.events.clock and "times" not in config.keep_outliers:
            lines += self._strays()
        if "values" not in config.keep_outliers:
            lines += self._huge_labels()
        if config.merge_within is None:
            lines += self._duplicates()
        setting, kept = "keep_outliers=[", "".join(f"{each}," for each in config.keep_outliers)
        for line in (*lines, *self._outsized_users(), *self._withdrawn_items()):
            yield line.replace(setting, setting + kept)

    def unusual(self) -> dict[str, Unusual]:
        """The sources that are unlike the earlier batches."""
        job, outcome, found = self.job, self.outcome, dict[str, Unusual]()
        if job.intake.afresh or job.intake.taken_out or outcome.profile == outcome.past:
            return found
        batch, events = outcome.profile.batches[-1], outcome.new["events"]
        doubts = list(outcome.past.doubts(outcome.new, batch, outcome.schema))
        doubts = [each for each in doubts if each.about != RETRIES or not job.config.merge_within]
        if self._respelled and all(each.about != KNOWN_ITEMS for each in doubts):
            unknown = events - outcome.new[KNOWN_ITEMS]
            sources = np.flatnonzero(2 * unknown >= unknown.max())
            doubts.append(Doubt(sources, KNOWN_ITEMS, "many of its items are spelled anew"))
        for doubt in doubts:
            lasts = doubt.about == KNOWN_ITEMS and bool(self._respelled)
            evidence = doubt.evidence + self._examples(doubt)
            for at in doubt.sources:
                own = Unusual(
                    evidence=evidence, events=events[at], lasts=lasts, retried=doubt.about == FEW
                )
                found.setdefault(job.intake.names[at], own)
        return found

    @cached_property
    def _tally(self) -> Tally:
        """Of all the events that were looked at."""
        return self.outcome.surveyed.pooled() + self.outcome.new.pooled()

    def _strays(self) -> Iterator[str]:
        cleaning, parts = self.outcome.cleaning, self._tally.times
        if not parts:
            return
        times, now = Times.join(parts), moment(self.outcome.newest_time, True)
        for strays, at, where in (
            (times.time > cleaning.latest, -1, "far ahead of"),
            (times.time < cleaning.earliest, 0, "long before"),
        ):
            if count := times.weight[strays].sum():
                yield (
                    f"{'About ' * bool(count > strays.sum())}{count:,} event(s) in column "
                    f'"{self.job.layout.time}" are dated {where} the rest, such as '
                    f"{moment(int(times.time[at]), True)} in a log that has reached {now}. They "
                    "are stored, and not used. If they are right, set data.keep_outliers=[times]."
                )

    def _huge_labels(self) -> Iterator[str]:
        for label in self.job.layout.labels:
            count = self._tally.total(f"huge {label_column(label.task)}")
            if count and (scale := label.scale):
                yield (
                    f'{count:,} value(s) in column "{label.column}" are outliers, far beyond '
                    f"its usual {scale.low:g} to {scale.high:g}. They count as the end of that "
                    "range. If they are right, set data.keep_outliers=[values]."
                )

    def _duplicates(self) -> Iterator[str]:
        tally, layout = self._tally, self.job.layout
        searched, retries = max(tally.total("searched"), 1), tally.total(RETRIES)
        told = self.job.profile.usual(RETRIES)
        many = retries > max(_RETRIES * searched, 2 * tally.total("slower repeats"))
        many &= tally.total("users with retries") >= _RETRYING
        if many and not (told and told[1] > _RETRIES):
            yield (
                f"{retries / searched:.0%} of the events repeat their user's same event within "
                f'{RETRY_SECONDS} seconds, by column "{layout.time}", and few do so later. If '
                f"each is one event that was logged twice, set data.merge_within={RETRY_SECONDS}s."
            )
        if (share := tally.total("replayed") / searched) > _REPLAYED:
            yield (
                f"{share:.1%} of the events are in a period in which every row of one file is "
                "there twice. If it was exported twice, set data.merge_within=0."
            )

    def _outsized_users(self) -> Iterator[str]:
        before, events = self.job.before, self.outcome.events
        for user, count in self.outcome.outsized.items():
            if not (before and hash_id(user) in before.manifest.cleaning.outsized):
                yield describe_outsized(user, count, events, self.job.layout.user, "the log")

    def _withdrawn_items(self) -> Iterator[str]:
        catalog, config = self.outcome.catalog, self.job.config
        if self.job.before and not config.list_table_only:
            was = table_marks(self.job.before.catalog)
            gone = np.flatnonzero((was == IS_IN) & (table_marks(catalog)[: len(was)] == WAS_IN))
            if len(gone) and isinstance(items := catalog.vocabularies[ITEM], Listed):
                yield (
                    f'{len(gone):,} item(s), such as "{items.ids[gone[0] - 1]}", are no longer in '
                    f"{config.item_table}, and lists may still hold them, with their last "
                    "features. If they were withdrawn, prepare again with "
                    "data.list_table_only=true."
                )

    @cached_property
    def _respelled(self) -> tuple[str, str] | None:
        """A new item and a known one, if most new ones are known but for zeros, case or marks."""
        old = self.job.before and self.job.before.catalog.vocabularies[ITEM]
        items = self.outcome.catalog.vocabularies[ITEM]
        if not (isinstance(old, Listed) and isinstance(items, Listed)):
            return None
        if len(new := items.ids[len(old.ids) :]) < max(_RESPELLED, len(old.ids) // 100):
            return None
        known, plain = (
            pc.replace_substring_regex(pc.utf8_lower(ids), r"^0+|[\s_-]", "")
            for ids in (old.ids, new)
        )
        twins = pc.index_in(plain, known)
        # Where known ids differ in no more than that, so may new ones.
        if 2 * twins.null_count > len(new) or len(known.unique()) < 0.99 * len(known):
            return None
        at = pc.index(twins.is_valid(), True).as_py()
        return new[at].as_py(), old.ids[twins[at].as_py()].as_py()

    def _examples(self, doubt: Doubt) -> str:
        job, before = self.job, self.job.before
        if not before or doubt.about not in (KNOWN_ITEMS, KNOWN_USERS):
            return ""
        name, column = (
            (ITEM, job.layout.item) if doubt.about == KNOWN_ITEMS else (USER, job.layout.user)
        )
        if name == USER:
            sizes = [bucket.users for bucket in before.manifest.buckets]
            known = before.segments(int(np.argmax(sizes))).index.users
        elif isinstance(items := before.catalog.vocabularies[ITEM], Listed):
            known = items.ids
        else:
            return f' (column "{column}")'
        rows, _ = first_events([job.intake.files[doubt.sources[0]]], job.layout, job.config)
        ids = distinct(rows[name]).cast(pa.large_string())
        ids = pa.concat_arrays([ids.filter(pc.invert(pc.is_in(ids, known))), ids]).to_pylist()
        new, old = (name == ITEM and self._respelled) or ((ids or [""])[0], known[0].as_py())
        return f'. In column "{column}" it has ids such as "{new[:80]}", and the log "{old[:80]}"'
