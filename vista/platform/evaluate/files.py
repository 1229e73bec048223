"""`vista evaluate EVENTS`: judge the snapshot on files of any size, some users at a time."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import torch

from vista.config.load import Config
from vista.data.columns import Array, contiguous, index_in, offsets_of, owners
from vista.data.funnels import Evidence, credited, find_funnel
from vista.data.hashing import bucket_of, hash_ids
from vista.data.histories import Packed
from vista.data.logs.discover import find_files
from vista.data.logs.splits import RANK, read_lists
from vista.data.metrics import Evaluation, TaskMetrics, with_lists
from vista.data.schema import ACTION, ITEM, TIME, USER, history_column
from vista.errors import VistaError
from vista.files import scratch
from vista.platform.cluster.connect import cluster
from vista.platform.evaluate.later import SnapshotJudge
from vista.platform.evaluate.lists import TOP, Tally
from vista.platform.scoring.scorer import open_scorer, score_rows
from vista.platform.scoring.step import RowFiles, warn_of_early_rows
from vista.progress import QUIET, Progress
from vista.store.prepared.streams import from_streams, to_stream
from vista.store.versioning.workspace import Workspace
from vista.timetable import moment

PART_ROWS, SMALL_FILE = 1 << 17, 1 << 20
"""About so many rows are judged at once. Up to so many in all, Ray would take longer to start."""
_BUCKETS, _OUTPUTS = 256, "outputs"


def evaluate_rows(
    rows: Sequence[str],
    workspace: Workspace,
    config: Config,
    progress: Progress = QUIET,
    lists: Sequence[str] = (),
) -> dict[str, TaskMetrics]:
    """`lists` are files of another system's, to judge on the same users."""
    source = RowFiles(rows, workspace, config, "evaluate")
    own = workspace, source.snapshot, config.serve.precision, config.data.objective
    judge = _PartJudge(*own, given=bool(lists))
    scorer, total = judge.scorer, _Judged(Evaluation(source.tasks))
    if lists and (problem := judge.no_lists):
        raise VistaError(f"There are no lists to set those beside. {problem}")
    with ExitStack() as stack:
        events, given = (
            _ByUser(stack.enter_context(tempfile.TemporaryFile(dir=scratch()))) for _ in range(2)
        )
        given.add(read_lists(find_files(lists), source.layout, config.data, TOP) if lists else ())
        events.add(source.tables(progress, "Reading"))
        if not events.rows.any():
            raise VistaError(f"{rows[0]}: there are no usable rows to evaluate.")
        number = np.where(events.rows > 0, offsets_of(events.rows)[:-1] // PART_ROWS, -1)
        groups = [np.flatnonzero(number == each) for each in np.unique(number[number >= 0])]
        parts = ((events.read(group), given.read(group)) for group in groups)
        results: Iterable[_Judged] = map(judge, parts)
        if events.rows.sum() > SMALL_FILE:
            stack.enter_context(cluster(progress, workspace))
            results = _on_ray(partial(_PartJudge, *own, given=bool(lists)), parts, len(groups))
        with progress.bar("Evaluating", len(groups)) as advance:
            for done, result in enumerate(results, 1):
                total.merge(result)
                advance(done, "")

    newest = moment(scorer.manifest.newest_time, scorer.schema.clock)
    progress.say(
        f"Judged model {scorer.manifest.model_version}, in snapshot {scorer.snapshot_id} of the "
        f"events up to {newest}, on {events.rows.sum():,} rows of {', '.join(rows)}."
    )
    metrics = total.scores.metrics()
    if not total.counts["scored"]:
        metrics = {task: TaskMetrics(rows=events.rows.sum()) for task in metrics}
    quality = total.lists.quality(len(scorer.catalog.logged))
    _explain(total.counts, judge, quality is not None, progress)
    return with_lists(metrics, {}, quality)


def _explain(counts: Counter[str], judge: "_PartJudge", listed: bool, progress: Progress) -> None:
    warn_of_early_rows(counts["early"], progress)
    if not listed:
        why = judge.no_lists or "None of these users is in the snapshot and took an item."
        (progress.say if counts["scored"] else progress.warn)(f"No list was judged. {why}")
        return
    if counts["unknown"]:
        progress.say(f"{counts['unknown']:,} users are not in the snapshot, and get no list here.")
    if not judge.lists.choices:
        progress.say("This model has no baselines to set beside it. `vista train` adds them.")
    if counts["without a list"]:
        progress.warn(f"{counts['without a list']:,} users have no given list, which counts as 0.")


class _ByUser:
    """Tables on disk, by ranges of their users' hash, so that a user's rows come back together."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.rows = file, np.zeros(_BUCKETS, np.int64)
        self.places: list[list[tuple[int, int]]] = [[] for _ in range(_BUCKETS)]

    def add(self, tables: Iterable[pa.Table]) -> None:
        for table in tables:
            table = pa.table({name: _plain(table[name]) for name in table.column_names})
            bucket = bucket_of(hash_ids(contiguous(table[USER])), _BUCKETS)
            counts = np.bincount(bucket, minlength=_BUCKETS)
            table, offsets = table.take(np.argsort(bucket, kind="stable")), offsets_of(counts)
            self.rows += counts
            for at in np.flatnonzero(counts):
                content = to_stream(table[offsets[at] : offsets[at + 1]])
                self.places[at].append((self.file.tell(), self.file.write(content)))

    def read(self, buckets: Array) -> pa.Table | None:
        tables: list[pa.Table] = []
        for start, size in (place for at in buckets for place in self.places[at]):
            self.file.seek(start)
            tables += from_streams(memoryview(self.file.read(size)))
        return pa.concat_tables(tables, promote_options="permissive") if tables else None


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without a dictionary, which each piece would carry whole."""
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.large_string())
    nested = pa.types.is_list(column.type) or pa.types.is_large_list(column.type)
    return column.cast(pa.large_list(pa.large_string())) if nested else column


@dataclass
class _Judged:
    scores: Evaluation
    lists: Tally = field(default_factory=Tally)
    counts: Counter[str] = field(default_factory=Counter)

    def merge(self, other: "_Judged") -> None:
        self.scores.merge(other.scores)
        self.lists.merge(other.lists)
        self.counts += other.counts


class _PartJudge:
    """Takes all the events of some users, and any given lists of theirs."""

    def __init__(self, *of_scorer: Any, given: bool) -> None:
        self.scorer, self.given = open_scorer(*of_scorer), given
        self.lists, self.no_lists = SnapshotJudge(self.scorer), self.scorer.no_lists
        if self.scorer.schema.own_history:
            self.no_lists = "These rows each bring their own history."

    def __call__(self, part: tuple[pa.Table, pa.Table | None]) -> _Judged:
        (table, given), schema = part, self.scorer.schema
        judged, labelled = _Judged(Evaluation(self.scorer.tasks)), schema.label_columns[0]
        scored = labelled in table.column_names
        if schema.positives_only:
            labels = table[labelled].fill_null(1) if scored else np.ones(len(table), np.int8)
            table = table.drop_columns([labelled] * scored).append_column(labelled, [labels])
        if scored:
            self._score(table, judged)
        if history_column(ITEM) not in table.column_names:
            self._list(table, given, judged)
        return judged

    def _score(self, table: pa.Table, judged: _Judged) -> None:
        layout = self.scorer.layout
        labels, window = layout.events.label_columns, layout.window * layout.events.actions
        columns = {name: hash_ids(contiguous(table[name])) for name in (USER, ITEM)}
        columns |= {n: table[n].to_numpy() for n in [*labels, *[TIME, ACTION] * bool(window)]}
        columns[_OUTPUTS] = score_rows(self.scorer, table)[0]
        evidence = [Evidence.of(columns[USER], columns, window)] if window else []
        stated = layout.settings.get("funnel_window") is not None
        if funnel := find_funnel(evidence, window, stated=stated, newest=None):
            _, columns = credited(columns[USER], columns, labels, funnel)
        stacked = np.stack([columns[name] for name in labels], 1)
        judged.scores.add(columns[USER], stacked, columns[_OUTPUTS])
        judged.counts["scored"] += len(table)

    def _list(self, table: pa.Table, given: pa.Table | None, judged: _Judged) -> None:
        scorer, encoded = self.scorer, contiguous(table[USER]).dictionary_encode()
        users, user = encoded.dictionary, encoded.indices.to_numpy()
        entries = list(map(scorer.summaries.get, users.to_pylist()))
        columns = scorer.catalog.encode(table.drop_columns([USER, ITEM]))
        columns[ITEM] = self._rows_of(table[ITEM])
        if TIME not in columns:
            columns[TIME] = np.array(list(map(scorer.now, entries)))[user]
        events = Packed.group(columns, user, len(users))
        known, last_time = np.array([(each.known, each.last_time) for each in entries]).T
        early = (events.columns[TIME] <= last_time[user := owners(events.offsets)]) * known[user]
        judged.counts.update(early=int(early.sum()), unknown=int((known == 0).sum()))
        lists = self._given(users, given) if self.given else None
        if lists is not None:
            wanting = np.bincount(user, scorer.objective.positives(events.columns, slice(None)))
            judged.counts["without a list"] = int((wanting * known * ~lists.any(1) > 0).sum())
        judged.lists = self.lists.lists(entries, hash_ids(users), events, lists)

    def _given(self, users: pa.Array, given: pa.Table | None) -> Array:
        lists = np.zeros((len(users), TOP), np.int64)
        if given is None:
            return lists
        for name in (RANK, ITEM):
            counts = given.group_by([USER, name]).aggregate([([], "count_all")])
            for twice in counts.filter(counts["count_all"].to_numpy() > 1)[:1].to_pylist():
                raise VistaError(
                    f'The given list of user "{twice[USER]}" has the {name} {twice[name]} twice. '
                    "Give each user one list of different items."
                )
        user, rank = index_in(contiguous(given[USER]), users), given[RANK].to_numpy()
        lists[user[user >= 0], rank[user >= 0] - 1] = self._rows_of(given[ITEM])[user >= 0]
        return lists

    def _rows_of(self, ids: pa.ChunkedArray) -> Array:
        """An item that the snapshot lacks can still be wanted, or be in a given list."""
        rows = self.scorer.catalog.vocabularies[ITEM].encode(contiguous(ids))
        beyond = hash_ids(contiguous(ids)) >> np.uint64(33) | np.uint64(1 << 31)
        return np.where(rows > 0, rows, beyond.astype(np.int64))


def _on_ray(build: Callable[[], _PartJudge], parts: Iterable[Any], count: int) -> Iterator[_Judged]:
    from vista.platform.cluster.allotment import allot
    from vista.platform.cluster.workers import on_actors

    share = allot("evaluate", "cpu", None, without_gpus=count)

    def on_a_worker() -> _PartJudge:
        torch.set_num_threads(max(int(share.cpus), 1))
        return build()

    return (judged for _, judged in on_actors(on_a_worker, range(count), share, "evaluate", parts))
