"""Shuffle new rows by user, through storage, into the next version of the prepared data.

The driver holds vocabularies and the catalog. Unless the log is small, it holds no events or users.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from vista.config.data import DataConfig
from vista.data.catalog import IS_IN, WAS_IN, Catalog, Hashed, Listed, Vocabulary, blank
from vista.data.columns import overwrite
from vista.data.funnels import find_funnel
from vista.data.health.profile import Profile
from vista.data.logs.discover import LogFile, to_open
from vista.data.logs.layout import Layout
from vista.data.logs.rejects import check_file, describe
from vista.data.logs.rows import Chunk
from vista.data.logs.splits import Split, plan_splits, read_split, read_table
from vista.data.schema import ITEM
from vista.errors import VistaError
from vista.files import Location
from vista.models.inputs import VECTOR
from vista.platform.cluster.workers import Each
from vista.platform.prepare import staging
from vista.platform.prepare.intake import NOTHING_LEFT, Intake
from vista.platform.prepare.outcome import Outcome, table_marks
from vista.platform.prepare.shuffle import Gather, Scattered, scatter
from vista.platform.prepare.staging import Regroup, Run
from vista.platform.prepare.vectors import add_vectors
from vista.progress import Progress
from vista.store.prepared.dataset import Dataset, write_catalog

BUCKET_SIZE = 1 << 20
"""Buckets double in number until they hold at most this many events, on average."""
_FEWEST_BUCKETS = 4
_MOST_BUCKETS = 1 << 16
TASK_BYTES = 128 << 20
"""A task reads about this much of the log's files, however many they are."""
_TASK_BUCKETS = 8
_FEWEST_TASKS = 8
"""Where there is less work, it is still shared among this many."""
SMALL_LOG = 1 << 23
"""Under about this many rows, starting a cluster outlasts the work."""


@dataclass(frozen=True)
class Job:
    intake: Intake
    """With any files of Kafka's messages among its own."""
    tables: set[str]
    """Which of the "item" and "user" tables to read."""
    layout: Layout
    config: DataConfig
    hash_rows: dict[str, int]
    forgotten: frozenset[str]
    before: Dataset | None
    folder: Location

    @property
    def sources(self) -> range:
        """The number of each of the intake's files. With none, a version still takes one."""
        first = self.before.manifest.append + 1 if self.before else 0
        return range(first, first + max(len(self.intake.files), 1))

    @property
    def only_adds(self) -> bool:
        """Whether every event that the last `prepare` stored is still there, and stays."""
        known = self.before.manifest.forgotten if self.before else None
        return not (self.intake.afresh or self.intake.taken_out) and known == len(self.forgotten)

    @property
    def profile(self) -> Profile:
        """What still holds of the last one."""
        stored = self.before.manifest.profile if self.before else None
        return (stored or Profile()).before(min(self.intake.taken_out, default=self.sources.start))

    @property
    def recleans(self) -> bool:
        return bool(self.before and self.before.manifest.settings != self.config.of_cleaning)

    @property
    def staging(self) -> Location:
        return self.folder / "staging"

    @property
    def small(self) -> bool:
        return is_small(self.intake.files, self.before.manifest.size if self.before else 0)

    def run(self, each: Each, progress: Progress) -> Outcome:
        stored = self.before.manifest.buckets if self.before else []
        stored_size = self.before.manifest.size if self.before and not self.intake.afresh else 0
        # If rows take under four bytes each, a pass slices them again.
        likely = _buckets_for(stored_size + _likely_rows(self.intake.files), len(stored))

        known = self.before.catalog.vocabularies if self.before else self._empty()
        vocabularies = _Vocabularies(known)
        events, profiles = self._scatter(min(likely, staging.SLICES), vocabularies, each, progress)
        item_table, table_part = self._read_item_table(vocabularies)
        if self.before is None and not any(part.runs for part in events):
            firsts = (rows.first_rejected for part in events for rows in part.counts)
            why = next((f" {describe(first)}" for first in firsts if first), "")
            raise VistaError(f"{self.intake.files[0].url}: the log has no usable events.{why}")
        catalog = self._catalog(vocabularies.settled(), item_table, progress)
        write_catalog(replace(catalog, vectors=None), self.staging / "catalog")

        count = _buckets_for(stored_size + sum(p.size for p in events + profiles), len(stored))
        rewrite = count > len(stored) or stored[0].segments is None
        rewrite = rewrite or self.intake.afresh or catalog.schema.own_history
        rewrite = rewrite or bool(self.intake.taken_out)
        window = self.layout.window * self.layout.events.actions
        surveys = bool(self.intake.taken_out or (self.before and not self.before.manifest.profile))
        gather = Gather(
            schema=catalog.schema,
            catalog_folder=self.staging / "catalog",
            event_runs=_regrouped(events, count, self.staging / "events", each, progress),
            profile_runs=_regrouped(profiles, count, self.staging / "profiles", each, progress),
            buckets=count,
            tasks=min(count, max(count // _TASK_BUCKETS, _FEWEST_TASKS)),
            sources=self.sources,
            forgotten=self.forgotten,
            before=self.before,
            folder=self.folder,
            afresh=self.intake.afresh,
            rewrite=rewrite,
            # Whether actions follow impressions is judged from whole histories.
            recount=rewrite or bool(window) or not self.only_adds or surveys or self.recleans,
            timed=self.layout.time is not None,
            window=window,
            removed=self.intake.taken_out,
            surveyed=range(self.profile.append + 1, self.sources.start * surveys),
        )
        rejects = [file for part in [*events, *profiles, table_part] for file in part.rejects]
        outcome = self._gather(gather, catalog, rejects, each, progress)
        # What the first pass found may call for another, which is rare.
        if spared := outcome.uncertain_overlaps(self.intake.again):
            gather = replace(gather, spared=spared)
            outcome = self._gather(gather, catalog, rejects, each, progress)
        earliest, latest = outcome.cleaning.earliest, outcome.cleaning.latest
        if outcome.first.min() < earliest or any(
            t.max() > latest for t, _ in outcome.seen.values()
        ):
            gather = replace(gather, earliest=earliest, latest=latest)
            outcome = self._gather(gather, catalog, rejects, each, progress)
        if self.intake.taken_out and not outcome.events:
            raise VistaError(NOTHING_LEFT)
        stated = self.layout.settings.get("funnel_window") is not None
        newest = outcome.newest_time if self.layout.events.clock else None
        outcome.funnel = find_funnel(outcome.evidence, window, stated=stated, newest=newest)
        return outcome

    def _gather(
        self,
        gather: Gather,
        catalog: Catalog,
        rejects: list[Location],
        each: Each,
        progress: Progress,
    ) -> Outcome:
        outcome = Outcome(gather, catalog, rejects, self.profile, self.config)
        with progress.bar("Building histories", gather.buckets) as advance:
            for _, results in each(gather, gather.tasks):
                for number, gathered in results.items():
                    outcome.add(number, gathered)
                advance(len(outcome.buckets), "")
        return outcome

    def _empty(self) -> dict[str, Vocabulary]:
        return {
            name: Hashed.empty(self.hash_rows[name]) if name in self.hash_rows else Listed.empty()
            for name in self.layout.events.inputs.tables
        }

    def _scatter(
        self, slices: int, vocabularies: "_Vocabularies", each: Each, progress: Progress
    ) -> tuple[list[Scattered], list[Scattered]]:
        """Scatter the log's splits, and in one more task the user table."""
        layout, config, folder, empty = self.layout, self.config, self.staging, self._empty()
        splits = plan_splits(self.intake.files, layout, config) if self.intake.files else []
        shares = _shares(splits)
        sources = zip(self.intake.files, self.sources, strict=False)
        numbers = {part.url: number for file, number in sources for part in to_open([file])}

        def work(number: int) -> Scattered:
            own = folder / str(number)
            if number == len(shares):
                return scatter([(read_table("user", layout, config), None)], empty, slices, own)
            chunks = [(read_split(split), numbers[split.url]) for split in shares[number]]
            return scatter(chunks, empty, slices, own)

        count = len(shares) + ("user" in self.tables)
        parts: dict[int, Scattered] = {}
        with progress.bar("Reading", count) as advance:
            for number, part in each(work, count) if count else ():
                vocabularies.add(part.ids)
                parts[number] = replace(part, ids={})
                advance(len(parts), "")
        ordered = [parts[number] for number in range(count)]
        by_file = defaultdict(list)
        for number, rows in enumerate(rows for part in ordered for rows in part.counts):
            by_file[splits[number].url if number < len(splits) else None].append(rows)
        for group in by_file.values():
            check_file(group, self.config)
        return ordered[: len(shares)], ordered[len(shares) :]

    def _read_item_table(self, vocabularies: "_Vocabularies") -> tuple[list[pa.Table], Scattered]:
        chunks: Iterable[Chunk] = ()
        if "item" in self.tables:
            chunks = read_table("item", self.layout, self.config)
        part = Scattered()
        tables = list(part.read(chunks, self._empty(), self.staging / "items"))
        check_file(part.counts, self.config)
        vocabularies.add(part.ids)
        return tables, part

    def _catalog(
        self, vocabularies: dict[str, Vocabulary], tables: list[pa.Table], progress: Progress
    ) -> Catalog:
        schema, rows = self.layout.events, vocabularies[ITEM].rows
        items, vectors = blank(schema.features_of("item"), rows), None
        old = self.before.catalog if self.before else None
        if schema.vector_source:
            items[VECTOR] = np.zeros(rows, np.int32)
            known = old.vectors if old else None
            vectors, places = add_vectors(known, tables, schema.vector_source, progress)
            tables = [
                table.select(
                    [n for n in table.column_names if not n.startswith(VECTOR)]
                ).append_column(VECTOR, pa.array(place))
                for table, place in zip(tables, places, strict=True)
            ]
        events, in_table = np.zeros(rows, np.int64), np.zeros(rows, np.int8)
        catalog = Catalog(schema, vocabularies, items, events, vectors, in_table)
        if old:
            # Features of the log's own are found anew in the events that stay.
            logged = {f.column for f in schema.features if not f.joined and self.intake.taken_out}
            had = np.arange(len(old.popularity))
            overwrite(items, had, {n: v for n, v in old.items.items() if n not in logged})
            events[had], in_table[had] = old.popularity, table_marks(old)
        if "item" in self.tables:
            in_table[in_table == IS_IN] = WAS_IN
        for table in tables:
            columns = catalog.encode(table)
            in_table[columns[ITEM]] = IS_IN
            overwrite(items, columns.pop(ITEM), columns)
        return catalog


def _likely_rows(files: Iterable[LogFile]) -> int:
    return sum(file.size for file in files) // 4


def is_small(files: Iterable[LogFile], stored_events: int = 0) -> bool:
    return stored_events + _likely_rows(files) < SMALL_LOG


def _shares(splits: list[Split]) -> list[list[Split]]:
    """Neighbouring splits for each task, since events that tie keep their order in the files."""
    pieces = Counter(split.url for split in splits)
    sizes = np.array([max(split.source.file.size, 1) / pieces[split.url] for split in splits])
    each = min(TASK_BYTES, sizes.sum() / _FEWEST_TASKS)
    shares = defaultdict(list)
    for split, middle in zip(splits, np.cumsum(sizes) - sizes / 2, strict=True):
        shares[middle // each].append(split)
    return list(shares.values())


def _regrouped(
    parts: list[Scattered], buckets: int, folder: Location, each: Each, progress: Progress
) -> list[Run]:
    runs = [run for part in parts for run in part.runs]
    while regroup := Regroup.plan(runs, buckets, folder):
        made: dict[int, list[Run]] = {}
        done: Counter[int] = Counter()
        with progress.bar("Grouping by user", regroup.tasks) as advance:
            for number, written in each(regroup, regroup.tasks):
                made[number], group = written, number // regroup.fan
                done[group] += 1
                if done[group] == regroup.fan:
                    for run in regroup.groups[group]:
                        run.file.remove()
                advance(len(made), "")
        runs = [run for number in sorted(made) for run in made[number]]
    return runs


class _Vocabularies:
    """Collects the splits' ids, in memory that follows the distinct ids and not the splits."""

    def __init__(self, known: dict[str, Vocabulary]) -> None:
        self.known = known
        self.pending: dict[str, list[pa.Array]] = defaultdict(list)

    def add(self, ids: dict[str, list[pa.Array]]) -> None:
        for name, arrays in ids.items():
            pending = self.pending[name]
            pending += arrays
            if sum(map(len, pending)) > 2 * len(pending[0]) + (1 << 20):
                pending[:] = [pa.chunked_array(pending).unique()]

    def settled(self) -> dict[str, Vocabulary]:
        return self.known | {
            name: self.known[name].grown(pa.chunked_array(arrays).unique())
            for name, arrays in self.pending.items()
        }


def _buckets_for(size: int, at_least: int) -> int:
    needed = 1 << math.ceil(math.log2(max(size / BUCKET_SIZE, 1)))
    return max(min(needed, _MOST_BUCKETS), at_least, _FEWEST_BUCKETS)
