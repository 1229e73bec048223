"""Spread delivery's work over Ray, where there is enough of it."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from vista.platform.cluster.connect import cluster
from vista.progress import Progress
from vista.store.delivery.messages import Changes
from vista.store.versioning.workspace import Workspace

FEW_BUCKETS = 8
"""A snapshot with up to this many takes less time here than Ray takes to start."""

Result = TypeVar("Result")


def spread(
    work: Callable[[int], Result],
    count: int,
    changes: Changes,
    workspace: Workspace,
    progress: Progress,
) -> Iterator[Result]:
    """The result for each number below `count`, in any order."""
    if changes.snapshot.manifest.buckets <= FEW_BUCKETS:
        yield from map(work, range(count))
        return
    with cluster(progress, workspace):
        from vista.platform.cluster.workers import on_tasks

        yield from (result for _, result in on_tasks(work, count))
