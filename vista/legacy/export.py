"""What `vista export` writes of a legacy model alone."""

from typing import Any

import numpy as np
import pyarrow as pa

from vista.data.columns import Array, to_arrow
from vista.legacy.scorer import Scorer
from vista.legacy.signals.counts import Counts


def exported(scorer: Scorer) -> tuple[bytes, dict[str, pa.Array], dict[str, Any]]:
    rows, neighbours, columns = np.arange(len(scorer.item_tokens)), scorer.inference.neighbours, {}
    if neighbours:
        offsets: Array = neighbours.offsets.take(np.arange(len(rows) + 1), mode="clip")
        columns["neighbours"] = to_arrow(neighbours.items, offsets)
        columns["strengths"] = to_arrow(neighbours.strengths, offsets)
        columns["vector"] = to_arrow(neighbours.vectors_of(rows))
    statistics: dict[str, Any] = {}
    for signal in (each for each in scorer.signals.all if each.width):
        statistics[signal.name] = {"width": signal.width}
        if isinstance(signal, Counts):
            own = {"columns": signal.kept_columns, "windows": signal.config.count_windows}
            statistics[signal.name] |= own
        elif signal.span and signal.span.lifetime:
            statistics[signal.name] |= signal.span.model_dump(include={"lifetime", "refresh"})
    weights = scorer.compiled.scale * neighbours.weights[:, 0] if neighbours else np.zeros(2)
    named = dict(zip(("close", "distant"), weights.tolist(), strict=True))
    return (
        scorer.compiled.graph(ranks=True, with_tables=True),
        columns,
        {"statistics": statistics, "neighbours": named},
    )
