"""`vista export`: stage 2 as ONNX, with what a program in any language needs to call it."""

import io
import json
from typing import Any

import numpy as np
import onnx
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.catalog import Listed
from vista.data.columns import Array, to_arrow
from vista.data.schema import ITEM
from vista.data.signals.counts import Counts
from vista.errors import VistaError
from vista.files import Location
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN
from vista.models.one_request import CONTEXT, ITEMS, RECENT, SUMMARY
from vista.platform.scoring.scorer import Scorer
from vista.progress import QUIET, Progress
from vista.store.versioning.workspace import Workspace

_MEANINGS = {
    SUMMARY: "The row's `summary`, a token to a line, times its `scale`.",
    RECENT + TOKEN: "The row's `recent/token`, each times its `recent/scale`.",
    CONTEXT + GAP: "Seconds, or positions, since the row's `last_time`. -1 if it has no events.",
    CONTEXT + DEPTH: "The row's `events`.",
    ITEMS: "Each candidate's `token` in items.parquet.",
    STATISTICS: "For each candidate, the signals under `statistics`, side by side.",
}


def export(workspace: Workspace, out: str, progress: Progress = QUIET) -> None:
    folder = Location.of(out)
    if folder.is_file() or folder.children():
        raise VistaError(f"{out} is not empty. Give a new folder.")
    scorer = Scorer(workspace, workspace.require("snapshots"), "float32")
    if not scorer.compiled:
        raise VistaError(f"This model cannot be exported: {scorer.not_compiled}.")
    if not isinstance(scorer.catalog.vocabularies[ITEM], Listed):
        raise VistaError("This model cannot be exported: data.hash_rows keeps no item ids.")
    graph, items = scorer.compiled.graph(ranks=True), io.BytesIO()
    pq.write_table(_items(scorer), items)
    (folder / "ranker.onnx").write_bytes(graph)
    (folder / "items.parquet").write_bytes(items.getvalue())
    (folder / "ranker.json").write_bytes(json.dumps(_description(scorer, graph), indent=2).encode())
    progress.say(f"Exported model {scorer.manifest.model_version} to {out}.")


def _items(scorer: Scorer) -> pa.Table:
    """A row for each item row. The first, with no id, stands for any unknown item."""
    rows, neighbours = np.arange(len(scorer.item_tokens)), scorer.inference.neighbours
    ids = scorer.item_ids(rows[1:])
    columns = {
        ITEM: pa.concat_arrays([pa.nulls(1, ids.type), ids]),
        TOKEN: to_arrow(scorer.item_tokens),
    }
    features = (f for f in scorer.schema.features_of("item") if f.kind == "categorical")
    columns |= {each.column: to_arrow(scorer.catalog.items[each.column]) for each in features}
    if neighbours:
        offsets: Array = neighbours.offsets.take(np.arange(len(rows) + 1), mode="clip")
        columns["neighbours"] = to_arrow(neighbours.items, offsets)
        columns["strengths"] = to_arrow(neighbours.strengths, offsets)
        columns["vector"] = to_arrow(neighbours.vectors_of(rows))
    return pa.table(columns)


def _description(scorer: Scorer, graph: bytes) -> dict[str, Any]:
    assert scorer.compiled
    inputs = {}
    for each in onnx.load_from_string(graph).graph.input:
        kind, column = each.type.tensor_type, each.name.partition("/")[2]
        meaning = f"The row's `{each.name}`."
        if each.name.startswith(CONTEXT):
            meaning = (
                f"The request's value, or else the row's `profile/{column}`. An id is its row in "
                "the snapshot's vocabulary, or 0. A missing number is NaN."
            )
        inputs[each.name] = {
            "type": onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type).name,
            "shape": [axis.dim_param or axis.dim_value for axis in kind.shape.dim],
            "meaning": _MEANINGS.get(each.name, meaning),
        }
    statistics: dict[str, Any] = {}
    for signal in (each for each in scorer.signals.all if each.width):
        statistics[signal.name] = {"width": signal.width}
        if isinstance(signal, Counts):
            own = {"columns": signal.kept_columns, "windows": signal.config.count_windows}
            statistics[signal.name] |= own
        elif signal.span and signal.span.lifetime:
            statistics[signal.name] |= signal.span.model_dump(include={"lifetime", "refresh"})
    schema, neighbours = scorer.schema, scorer.inference.neighbours
    weights = scorer.compiled.scale * neighbours.weights[:, 0] if neighbours else np.zeros(2)
    kinds = schema.task_kinds or ["binary"] * len(schema.tasks)
    scales = [each and each._asdict() for each in schema.scales or [None] * len(kinds)]
    return {
        "model_version": scorer.manifest.model_version,
        "snapshot_id": scorer.snapshot_id,
        "clock": schema.clock,
        "positives_only": schema.positives_only,
        "inputs": inputs,
        "statistics": statistics,
        "outputs": [
            {"task": task, "kind": kind, "scale": scale}
            for task, kind, scale in zip(schema.tasks, kinds, scales, strict=True)
        ],
        "neighbours": dict(zip(("close", "distant"), weights.tolist(), strict=True)),
    }
