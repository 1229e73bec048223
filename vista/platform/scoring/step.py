"""`vista score` and `vista recommend`: files of results from the snapshot."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from vista.config.load import Config
from vista.data.columns import Array
from vista.data.logs.discover import find_files
from vista.data.logs.rejects import RowCount, check_file
from vista.data.logs.rows import Use
from vista.data.logs.splits import plan_splits, read_split
from vista.data.objective import Objective
from vista.data.schema import ITEM, USER
from vista.errors import VistaError
from vista.files import Location
from vista.platform.cluster.connect import cluster
from vista.platform.cluster.machine import without_a_cluster
from vista.platform.cluster.workers import on_actors
from vista.progress import QUIET, Progress
from vista.store.removal.exclusion import restarted_on_change
from vista.store.snapshots.snapshot import Snapshot, SnapshotManifest
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    from vista.platform.scoring.list_files import Lister, Lists

FEW_USERS = 1 << 14
"""Up to this many users, making the lists takes less time than starting workers."""


@restarted_on_change
def score(
    rows: Sequence[str], workspace: Workspace, out: str, config: Config, progress: Progress = QUIET
) -> int:
    """Write one row per row of `rows`, in order. Returns their number."""
    destination = _destination(out, rows)
    source = RowFiles(rows, workspace, config, "score")
    ids = [(name, pa.string()) for name in (USER, ITEM)]
    schema = pa.schema(ids + [(f"score_{task}", pa.float32()) for task in source.tasks.names])
    count = 0
    with destination.create() as file, pq.ParquetWriter(file, schema) as writer:
        for table, outputs in source.scored(progress):
            columns = [table[USER], table[ITEM], *source.tasks.scores(outputs).T]
            writer.write_table(pa.table(columns, names=schema.names).cast(schema))
            count += len(table)
    progress.say(f"Scored {count:,} rows into {destination}.")
    return count


@restarted_on_change
def recommend(
    users: Sequence[str],
    workspace: Workspace,
    out: str,
    wanted: Mapping[str, Any],
    config: Config,
    progress: Progress = QUIET,
    together: bool = False,
) -> int:
    """Write a list for each row of `users`, or for every user. Returns the number of lists.

    `wanted` holds any of the fields of `POST /v1/recommend` that are not about one user. With
    `together` they are those of `POST /v1/together`, and the lists are of items.
    """
    destination = _destination(out, users)
    if together and users:
        raise VistaError("--together makes a list for each item, so it takes no users.")
    snapshot = Snapshot.open(workspace.require("snapshots"))
    source = RowFiles(users, workspace, config, "lists") if users else None
    from vista.platform.scoring.list_files import Lister, Lists, TogetherLister, filtering_scorer

    wanted = {name: value for name, value in wanted.items() if value is not None}
    if not together and "objective" not in wanted and config.data.objective is not None:
        Objective.configured(snapshot.manifest.layout.events, config.data.objective)
        wanted["objective"] = config.data.objective
    where = workspace, snapshot.folder, config.serve.precision
    lister = (
        TogetherLister(filtering_scorer(*where), wanted) if together else Lister(*where, wanted)
    )
    for line in lister.warnings:
        progress.warn(line)
    with ExitStack() as stack:
        tables: Iterable[Lists]
        if isinstance(lister, TogetherLister):
            tables = lister.tables(progress)
        elif source:
            tables = map(lister.for_rows, source.tables(progress))
        else:
            if not (small := snapshot.manifest.rows <= FEW_USERS and without_a_cluster()):
                stack.enter_context(cluster(progress, workspace))
            tables = _every_list(lister, snapshot.manifest.buckets, progress, here=small)
        asked, count, whole, file = 0, 0, 0, stack.enter_context(destination.create())
        writer = stack.enter_context(pq.ParquetWriter(file, lister.schema))
        for wanting, table in tables:
            writer.write_table(table)
            asked += wanting
            ranks = table["rank"].to_numpy() - lister.rules.offset
            count += int((ranks == 1).sum())
            whole += int((ranks == lister.rules.top).sum())
    progress.say(f"Wrote {count:,} lists to {destination}.")
    if whole < asked:
        empty = f" {asked - count:,} of them are empty, and have no row in the file."
        progress.warn(
            f"{asked - whole:,} lists are short: too few items meet the conditions and are not "
            f"left out as seen.{empty if count < asked else ''}"
        )
    return count


def _every_list(
    lister: "Lister", buckets: int, progress: Progress, *, here: bool
) -> Iterator["Lists"]:
    from vista.platform.scoring.list_files import counted

    parts: Iterable[pa.Table] = map(lister.for_bucket, range(buckets))
    if not here:
        from vista.platform.cluster.allotment import allot

        share = allot("recommend", "cpu", None, without_gpus=buckets)
        build = partial(lister.on_a_worker, *lister.arguments, threads=max(int(share.cpus), 1))
        parts = (lists for _, lists in on_actors(build, range(buckets), share, "recommend"))
    with progress.bar("Recommending", buckets) as advance:
        for done, lists in enumerate(parts, 1):
            advance(done, "")
            yield counted(lists)


def _destination(out: str, rows: Sequence[str]) -> Location:
    destination = Location.of(Location(out).writable().url)
    if not destination.name.endswith(".parquet"):
        raise VistaError(f"--out {out}: the result is written as Parquet, so name a .parquet file.")
    if rows and destination.url in {file.url for file in find_files(rows)}:
        raise VistaError(f"--out {out} would overwrite the rows that it is of. Name another file.")
    return destination


def warn_of_early_rows(count: int, progress: Progress) -> None:
    if count:
        progress.warn(
            f"{count:,} rows are no later than their user's last summarized event. "
            "Their scores draw on that history, and so say nothing of quality."
        )


class RowFiles:
    """Files of rows to score, read with the layout of the current snapshot's log."""

    def __init__(self, rows: Sequence[str], workspace: Workspace, config: Config, use: Use) -> None:
        self.workspace, self.config = workspace, config
        self.snapshot = workspace.require("snapshots")
        self.layout = SnapshotManifest.read(self.snapshot).layout
        self.tasks = self.layout.events.typed_tasks
        if not (files := [file for file in find_files(rows) if not workspace.owns(file.url)]):
            raise VistaError(f"{rows[0]} holds only the workspace's own files.")
        self.splits = plan_splits(files, self.layout, config.data, use)

    def scored(self, progress: Progress) -> Iterator[tuple[pa.Table, Array]]:
        from vista.platform.scoring.scorer import open_scorer, score_rows

        early, scorer = 0, open_scorer(self.workspace, self.snapshot, self.config.serve.precision)
        for table in self.tables(progress):
            outputs, count = score_rows(scorer, table)
            early += count
            yield table, outputs
        warn_of_early_rows(early, progress)

    def tables(self, progress: Progress, title: str = "Scoring") -> Iterator[pa.Table]:
        by_file: dict[str, RowCount] = defaultdict(RowCount)
        with progress.bar(title, len(self.splits)) as advance:
            for done, split in enumerate(self.splits, 1):
                for chunk in read_split(split):
                    by_file[split.url].add(*chunk)
                    if len(chunk.rows):
                        yield chunk.rows.unify_dictionaries()
                advance(done, "")
        for file in by_file.values():
            check_file([file], self.config.data)
        if first := next((f.first_rejected for f in by_file.values() if f.rejected), None):
            progress.warn(
                f"Left out {sum(file.rejected for file in by_file.values()):,} unusable rows. "
                "The first: {file}, line {line}: {reason}".format(**first)
            )
