"""What a round costs when few users have new events."""

import time
from collections.abc import Callable

from benchmarks.figures import Result
from benchmarks.local import summarize_here
from benchmarks.workspaces import append, preparing_here, trained_workspace
from vista.models.runtime import threads

SHAPES = (10_000, 200), (2000, 2000)
"""Users, and the events of each."""


def one_percent_round() -> Result:
    """A round in which 1% of the users get 5 new events, against one that summarizes everyone.

    Both append and summarize on one thread of this process, so neither includes Ray's start.
    """
    with preparing_here(), threads(1):
        return {f"{users} {events}": _round(users, events) for users, events in SHAPES}


def _round(users: int, events: int) -> dict[str, float]:
    with trained_workspace([events] * users, labelled=True) as workspace:
        last = workspace.require("snapshots")
        return {
            "append": _seconds(lambda: append(workspace, [5] * (users // 100), 100 * 86_400)),
            "refresh": _seconds(lambda: summarize_here(workspace, last)),
            "full": _seconds(lambda: summarize_here(workspace)),
        }


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
