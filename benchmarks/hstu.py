"""The cost of a request from VISTA's cache, against HSTU reading the history each time."""

from typing import Any

from benchmarks.serving import in_process, request_for
from benchmarks.timing import best
from benchmarks.workspaces import publish_untrained, workspace_of
from vista.data.schema import TIME
from vista.platform.batch_summarize.step import summarize
from vista.platform.compare import baseline_overrides
from vista.platform.scoring.scorer import Scorer
from vista.store.workspace import Workspace

EVENTS = 12_000
_REQUESTS = 20


def against_hstu() -> dict[str, Any]:
    """Whole requests of 100 candidates, at the production recipe's width and stage 2's depth."""
    with workspace_of([EVENTS], "production") as workspace:
        cached = _serve(workspace)
        depth = f"model.ranker_layers={workspace.config().model.ranker_layers}"
        publish_untrained(workspace, *baseline_overrides("hstu", EVENTS), depth)
        hstu, request = _serve(workspace), request_for(0)
        assert cached.summaries.get("0").events == EVENTS
        assert len(hstu.summaries.get("0").recent[TIME]) == EVENTS
        runs = {
            "cached": lambda: list(map(in_process, [cached] * _REQUESTS, [request] * _REQUESTS)),
            "hstu": lambda: in_process(hstu, request),
        }
        seconds = best(runs, repeats=5)
    seconds["cached"] /= _REQUESTS
    return {"seconds": seconds, "cheaper": seconds["hstu"] / seconds["cached"]}


def _serve(workspace: Workspace) -> Scorer:
    summarize(workspace, workspace.config())
    return Scorer(workspace, workspace.require("snapshots"), "auto")
