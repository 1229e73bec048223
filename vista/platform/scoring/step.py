"""`vista score`, and `vista evaluate` on a labelled file: both from the current snapshot."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vista.config.load import Config
from vista.data.columns import Array, contiguous
from vista.data.hashing import hash_ids
from vista.data.logs import RowCount, Split, check_file, find_files, plan_splits, read_split
from vista.data.schema import ITEM, USER
from vista.data.tasks import Evaluation, TaskMetrics, Tasks
from vista.errors import VistaError
from vista.files import Location
from vista.progress import QUIET, Progress
from vista.store.snapshots.snapshot import SnapshotManifest
from vista.store.versioning.workspace import Workspace


def score(
    rows: Sequence[str], workspace: Workspace, out: str, config: Config, progress: Progress = QUIET
) -> int:
    """Write one row per row of `rows`, in order. Returns their number."""
    destination = Location.of(out)
    if not destination.name.endswith(".parquet"):
        raise VistaError(f"--out {out}: scores are written as Parquet, so name a .parquet file.")
    if destination.url in {file.url for file in find_files(rows)}:
        raise VistaError(f"--out {out} would overwrite the rows to score. Name another file.")
    source = _Source.open(rows, workspace, config, labelled=False)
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


def evaluate_rows(
    rows: Sequence[str], workspace: Workspace, config: Config, progress: Progress = QUIET
) -> dict[str, TaskMetrics]:
    source = _Source.open(rows, workspace, config, labelled=True)
    labels = source.manifest.layout.events.label_columns
    # GAUC needs a user's rows together, and a file may hold them anywhere.
    parts = [
        (
            hash_ids(contiguous(table[USER].cast(pa.large_string()))),
            np.stack([table[name].to_numpy() for name in labels], 1),
            outputs,
        )
        for table, outputs in source.scored(progress)
    ]
    if not parts:
        raise VistaError(f"{rows[0]}: there are no usable rows to evaluate.")
    evaluation = Evaluation(source.tasks)
    evaluation.add(*map(np.concatenate, zip(*parts, strict=True)))
    return evaluation.metrics()


@dataclass(frozen=True)
class _Source:
    workspace: Workspace
    snapshot: Location
    manifest: SnapshotManifest
    splits: list[Split]
    config: Config

    @classmethod
    def open(
        cls, rows: Sequence[str], workspace: Workspace, config: Config, *, labelled: bool
    ) -> "_Source":
        snapshot = workspace.require("snapshots")
        manifest = SnapshotManifest.read(snapshot)
        files = [file for file in find_files(rows) if not workspace.owns(file.url)]
        if not files:
            raise VistaError(f"{rows[0]} holds only the workspace's own files.")
        splits = plan_splits(
            files, manifest.layout, config.data, scoring=not labelled, labelled=labelled
        )
        return cls(workspace, snapshot, manifest, splits, config)

    @property
    def tasks(self) -> Tasks:
        return self.manifest.layout.events.typed_tasks

    def scored(self, progress: Progress) -> Iterator[tuple[pa.Table, Array]]:
        from vista.platform.scoring.scorer import Scorer, score_rows

        early = 0
        by_file: dict[str, RowCount] = defaultdict(RowCount)
        with progress.bar("Scoring", len(self.splits)) as advance:
            scorer = Scorer(self.workspace, self.snapshot, self.config.serve.precision)
            for done, split in enumerate(self.splits, 1):
                for chunk in read_split(split):
                    by_file[split.url].add(*chunk)
                    if len(chunk.rows):
                        outputs, count = score_rows(scorer, chunk.rows.unify_dictionaries())
                        early += count
                        yield chunk.rows, outputs
                advance(done, "")
        for file in by_file.values():
            check_file([file], self.config.data)
        if first := next((f.first_rejected for f in by_file.values() if f.rejected), None):
            progress.warn(
                f"Left out {sum(file.rejected for file in by_file.values()):,} unusable rows. "
                "The first: {file}, line {line}: {reason}".format(**first)
            )
        if early:
            progress.warn(
                f"{early:,} rows are no later than their user's last summarized event. "
                "Their scores draw on that history, and so say nothing of quality."
            )
