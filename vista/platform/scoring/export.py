"""`vista export`: stage 2 as ONNX, with what a program in any language needs to call it."""

import io
import json
from typing import Any

import numpy as np
import onnx
import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.catalog import Listed, blank
from vista.data.columns import offsets_of, to_arrow
from vista.data.schema import ITEM, TIME
from vista.errors import VistaError
from vista.files import Location
from vista.models.inputs import DEPTH, GAP, STATISTICS, TOKEN, WEEK
from vista.models.stage_two import CONTEXT, ITEMS, RECENT, REQUEST_STATISTICS, SUMMARY
from vista.platform.loader import suited
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.progress import QUIET, Progress
from vista.store.models.manifests import ModelManifest
from vista.store.removal.exclusion import restarted_on_change
from vista.store.versioning.workspace import Workspace

_LARGEST_ONNX = 2 * 10**9
"""Bytes. Protocol Buffers allow 2 GiB, which leaves room for the other weights."""
_MEANINGS = {
    SUMMARY: "The row's `summary`, a token to a line, times its `scale`.",
    RECENT + TOKEN: "The row's `recent/token`, each times its `recent/scale`.",
    CONTEXT + GAP: "Seconds, or positions, since the row's `last_time`. -1 if it has no events.",
    CONTEXT + DEPTH: "The row's `events`.",
    ITEMS: "Each candidate's `token` in items.parquet.",
    STATISTICS: "For each candidate, the parts under `statistics`, side by side.",
    REQUEST_STATISTICS: "The parts under `request_statistics`, side by side.",
    RECENT + WEEK: "How far through its week each of the row's `recent/time` is, from 0 to 1.",
    CONTEXT + WEEK: "The same of the request's time. Weeks begin on Thursday, at 00:00 UTC.",
}


@restarted_on_change
def export(workspace: Workspace, out: str, progress: Progress = QUIET) -> None:
    folder = Location.of(out)
    if folder.is_file() or folder.children():
        raise VistaError(f"{out} is not empty. Give a new folder.")
    scorer = open_scorer(workspace, workspace.require("snapshots"), "float32")
    if not scorer.compiled:
        raise VistaError(f"This model cannot be exported: {scorer.not_compiled}.")
    if not isinstance(scorer.catalog.vocabularies[ITEM], Listed):
        raise VistaError("This model cannot be exported: data.hash_rows keeps no item ids.")
    if sum(each.nbytes for each in scorer.compiled.context.tables.values()) > _LARGEST_ONNX:
        raise VistaError(
            "This model cannot be exported: its context and user features' tables do not fit in "
            "the 2 GB of an ONNX file. Make them smaller with data.hash_rows."
        )
    trained = ModelManifest.read(workspace.root / "models" / scorer.manifest.model_version)
    (graph, columns, facts), items = suited(trained, exported)(scorer), io.BytesIO()
    pq.write_table(pa.table(_items(scorer) | columns), items)
    (folder / "ranker.onnx").write_bytes(graph)
    (folder / "items.parquet").write_bytes(items.getvalue())
    description = _description(scorer, graph) | facts
    (folder / "ranker.json").write_bytes(json.dumps(description, indent=2).encode())
    progress.say(f"Exported model {scorer.manifest.model_version} to {out}.")


def exported(scorer: Scorer) -> tuple[bytes, dict[str, pa.Array], dict[str, Any]]:
    """The graph, and what this kind of model adds to the items' columns and to the description."""
    tables, statistics, rows = scorer.tables, scorer.statistics, np.arange(len(scorer.item_tokens))
    request = blank(scorer.schema.features_of("context"), 2) | {TIME: np.zeros(2, np.int64)}
    scorer.rank([scorer.unknown], [request | scorer.catalog.describe(np.zeros(2, np.int32))])
    columns = {STATISTICS: to_arrow(tables.statistics(rows))} if scorer.config.trends else {}
    of_requests, of_candidates = statistics.widths()
    of_candidates["pairs"] *= statistics.scores_as_lists
    if of_candidates["pairs"] and (near := tables.neighbours):
        offsets = offsets_of(near.sizes)
        columns["neighbours"] = to_arrow((near.keys & 0xFFFFFFFF).astype(np.int32), offsets)
        columns |= {"pair_sums": to_arrow(near.sums, offsets), "pair_scale": pa.array(near.scale)}
    facts = {
        "design": 2,
        REQUEST_STATISTICS: of_requests,
        STATISTICS: of_candidates,
        "calendar": statistics.calendar,
        "summed_columns": statistics.users.columns,
        "items_time": tables.time,
    }
    return scorer.compiled.with_tables(statistics.scores_as_lists), columns, facts


def _items(scorer: Scorer) -> dict[str, pa.Array]:
    """The columns of items.parquet. The first row, with no id, stands for any unknown item."""
    ids = scorer.item_ids(np.arange(1, len(scorer.item_tokens)))
    columns = {
        ITEM: pa.concat_arrays([pa.nulls(1, ids.type), ids]),
        TOKEN: to_arrow(scorer.item_tokens),
    }
    features = (f for f in scorer.schema.features_of("item") if f.kind == "categorical")
    return columns | {each.column: to_arrow(scorer.catalog.items[each.column]) for each in features}


def _description(scorer: Scorer, graph: bytes) -> dict[str, Any]:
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
    schema = scorer.schema
    kinds = schema.task_kinds or ["binary"] * len(schema.tasks)
    scales = [each and each._asdict() for each in schema.scales or [None] * len(kinds)]
    return {
        "model_version": scorer.manifest.model_version,
        "snapshot_id": scorer.snapshot_id,
        "clock": schema.clock,
        "positives_only": schema.positives_only,
        "inputs": inputs,
        "outputs": [
            {"task": task, "kind": kind, "scale": scale}
            for task, kind, scale in zip(schema.tasks, kinds, scales, strict=True)
        ],
    }
