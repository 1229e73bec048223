"""The cost of a request from VISTA's cache, against HSTU reading the history each time."""

from typing import Any

from benchmarks.serving import cached_against, in_process, request_for, scorer_of
from benchmarks.workspaces import publish_untrained, workspace_of
from vista.data.schema import TIME
from vista.platform.analysis.compare import baseline_overrides

EVENTS = 12_000


def against_hstu() -> dict[str, Any]:
    """Whole requests of 100 candidates, at the production recipe's width and stage 2's depth."""
    with workspace_of([EVENTS], "production") as workspace:
        cached = scorer_of(workspace)
        depth = f"model.ranker_layers={workspace.config().model.ranker_layers}"
        publish_untrained(workspace, *baseline_overrides("hstu", EVENTS), depth)
        hstu, request = scorer_of(workspace), request_for(0)
        assert cached.summaries.get("0").events == EVENTS
        assert len(hstu.summaries.get("0").recent[TIME]) == EVENTS
        return cached_against(cached, "hstu", lambda: in_process(hstu, request), repeats=5)
