"""Writing a small log, and reading it the way `vista prepare` does."""

import pickle
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from vista.config.data import DataConfig
from vista.data.logs.discover import find_files
from vista.data.logs.infer import infer_layout
from vista.data.logs.layout import Layout
from vista.data.logs.splits import plan_splits, read_split

T = 1_700_000_000
HEADER = "user_id,item_id,timestamp"


def micros(*parts):
    return (datetime(*parts, tzinfo=UTC) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(
        microseconds=1
    )


def write(path: Path, content, **options) -> Path:
    """Text or bytes as they are, and a dict of columns as Parquet."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        pq.write_table(pa.table(content), path, **options)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def events(count, **columns):
    """Columns for `count` events, with these in place of or beside the usual three."""
    return {"user_id": ["u"] * count, "item_id": ["i"] * count, "timestamp": [T] * count} | columns


@dataclass
class Result:
    layout: Layout
    rows: list[dict]
    rejects: list[dict]
    splits: int
    doubts: str = ""
    unused: tuple = ()

    def __getitem__(self, column):
        return [row[column] for row in self.rows]

    @property
    def rejected_lines(self):
        return [reject["line"] for reject in self.rejects]


def read(path, layout=None, *, scoring=False, labelled=False, **settings) -> Result:
    config, files = DataConfig(**settings), find_files([str(path)])
    if not (scoring or labelled):
        layout = infer_layout(files, config, layout)
    notes = " ".join(layout.doubts), layout.unused
    layout = Layout.model_validate_json(layout.model_dump_json())
    use = "score" if scoring else "evaluate" if labelled else "log"
    splits = plan_splits(files, layout, config, use)
    chunks = [chunk for split in splits for chunk in read_split(pickle.loads(pickle.dumps(split)))]
    rows = [row for chunk in chunks for row in chunk.rows.to_pylist()]
    rejects = [row for chunk in chunks for row in chunk.rejects.to_pylist()]
    return Result(layout, rows, rejects, len(splits), *notes)
