"""`vista inspect`: how a log would be read, from its first rows and with no cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import pyarrow as pa

from vista.config.load import Config
from vista.data.health.profile import busiest, busy_user, describe_outsized, outsized
from vista.data.logs.discover import find_files
from vista.data.logs.infer import infer_layout
from vista.data.logs.layout import Layout
from vista.data.logs.rejects import RowCount, describe
from vista.data.logs.splits import first_events
from vista.data.objective import Objective
from vista.data.schema import ACTION, TIME, USER
from vista.errors import VistaError
from vista.platform.kafka import is_topic
from vista.store.prepared.dataset import DatasetManifest
from vista.store.versioning.workspace import Workspace

_SHOWN = 5


@dataclass(frozen=True)
class Inspection:
    reading: list[str]
    events: list[dict[str, str]]
    doubts: list[str]


def inspect(logs: Sequence[str], config: Config, workspace: Workspace | None = None) -> Inspection:
    """As the log would be appended to `workspace`, if that holds any data."""
    if topics := list(filter(is_topic, logs)):
        raise VistaError(
            f"{topics[0]}: save some of its messages as JSON lines, and inspect those."
        )
    files = [file for file in find_files(logs) if not (workspace and workspace.owns(file.url))]
    if not files:
        raise VistaError(f"{logs[0]} holds only the workspace's own files.")
    data = workspace.current("data") if workspace else None
    known = DatasetManifest.read(data).layout if data else None
    layout = infer_layout(files, config.data, known)
    (rows, rejects), count = first_events(files, layout, config.data), RowCount()
    count.add(rows, rejects)
    reading = [f"files: {len(files):,}, of {sum(file.size for file in files):,} bytes"]
    reading += layout.describe()
    if not layout.events.positives_only and len(rows):
        pairs = zip(layout.events.tasks, layout.events.label_columns, strict=True)
        means = ", ".join(f"{task} {rows[name].to_numpy().mean():.3g}" for task, name in pairs)
        reading += [f"mean labels of the first {len(rows):,} rows: {means}"]
        reading += [Objective.configured(layout.events, config.data.objective).describe()]
    doubts = list(layout.doubts)
    if len(rows) and not (layout.events.own_history or "users" in config.data.keep_outliers):
        users, lengths = rows[USER].cast(pa.large_string()).value_counts().flatten()
        counts = busiest(users, lengths.to_numpy())
        for user in outsized(counts, busy_user(counts, len(users), len(rows)), len(rows)).items():
            doubts.append(describe_outsized(*user, len(rows), layout.user, "the first rows"))
    if count.first_rejected:
        doubts.append(
            f"{count.rejected:,} of the first {count.rows + count.rejected:,} rows cannot be used. "
            f"The first: {describe(count.first_rejected)}"
        )
    return Inspection(reading, [_spelled(row, layout) for row in _varied(rows, layout)], doubts)


def _varied(rows: pa.Table, layout: Layout) -> list[dict[str, Any]]:
    """The first few, and the first positive of each task."""
    labels = (rows[name] for name in layout.events.label_columns if name in rows.column_names)
    firsts = {int((each.to_numpy() > 0).argmax()) for each in labels if len(each)}
    chosen = sorted(firsts | set(range(min(max(_SHOWN - len(firsts), 2), len(rows)))))
    return list(rows.take(pa.array(chosen, pa.int64())).to_pylist())


def _spelled(row: dict[str, Any], layout: Layout) -> dict[str, str]:
    if layout.events.clock and TIME in row:
        time = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=row[TIME])
        row[TIME] = time.strftime("%Y-%m-%d %H:%M:%S")
    row.pop(ACTION, None)

    def text(value: Any) -> str:
        if isinstance(value, list):
            return "|".join(value[:4]) + "|..." * (len(value) > 4)
        return f"{value:g}" if isinstance(value, float) else "" if value is None else str(value)

    return {name.removeprefix("label:").replace("feature:", ""): text(v) for name, v in row.items()}
