"""`vista summarize --every`: take in new events, refresh and publish, round after round.

All that schedulers share is in the snapshots' pointer, so any number may run, and die, anywhere.
"""

import threading
import time
from collections.abc import Callable
from contextlib import closing

from vista.config.load import Config
from vista.errors import VistaError
from vista.platform.batch_summarize.step import judge_served, publish_snapshot
from vista.platform.cluster.connect import one_cluster
from vista.platform.delivery.announce import announce, unannounced
from vista.platform.prepare.set_aside import take_in_readable
from vista.platform.retraining import Retraining, record_failure, take_turn
from vista.platform.train.online import train_online
from vista.platform.train.step import train
from vista.progress import QUIET, Progress
from vista.store.prepared.dataset import Dataset
from vista.store.removal.retention import retain
from vista.store.versioning.lease import Lease, LostLease, leased
from vista.store.versioning.pointer import Failure, SnapshotPointer
from vista.store.versioning.workspace import Workspace
from vista.timetable import Timetable, stamp

_LONGEST_POLL = 5.0


class _NotTrained(VistaError):
    """The rest of the round was done."""


def run_schedule(
    workspace: Workspace,
    settings: Callable[[], Config],
    progress: Progress = QUIET,
    stop: threading.Event | None = None,
) -> None:
    """Run until `stop` is set. `settings` is called for each round, so changes take effect."""
    config, stop = settings(), stop or threading.Event()
    workspace.require("data")
    workspace.require("models")
    timetable = Timetable.parse(config.summarize.every)
    progress.say(f"Refreshing {workspace.root} on the schedule {timetable.text}.")
    poll = min(config.summarize.lease_seconds / 4, _LONGEST_POLL)
    with closing(Retraining(workspace, progress)) as retraining:
        while not stop.is_set():
            try:
                config = _attempt(workspace, timetable, config, settings, progress)
            except Exception as error:  # A scheduler outlives an outage. The next attempt may work.
                progress.say(f"The round failed: {_describe(error)}")
            try:
                if config.train.every:
                    retraining.poll(settings)
            except Exception as error:
                progress.say(_describe(error))
            stop.wait(min(poll, timetable.after(time.time()) - time.time()))


def run_once(workspace: Workspace, config: Config, progress: Progress = QUIET) -> None:
    """One round, now, for an outside scheduler. Then any training that is due."""
    workspace.require("data")
    workspace.require("models")
    with one_cluster():
        with leased(workspace, config.summarize.lease_seconds, progress) as lease:
            _recorded(lease, config, lambda: _round(lease, time.time(), config, progress))
        if take_turn(workspace, config):
            try:
                train(workspace, config, progress, if_better=True)
            except Exception as error:
                record_failure(workspace, config, _describe(error))
                raise


def _attempt(
    workspace: Workspace,
    timetable: Timetable,
    config: Config,
    settings: Callable[[], Config],
    progress: Progress,
) -> Config:
    # Only the latest round is ever due, so those that were missed do not pile up.
    now = time.time()
    due = timetable.latest(now)

    def is_due(pointer: SnapshotPointer) -> bool:
        return pointer.round is None or pointer.round < due

    def wanted(pointer: SnapshotPointer) -> bool:
        failure = pointer.failure
        if failure and failure.retry_at and due <= failure.at:
            return now >= failure.retry_at
        return is_due(pointer) or unannounced(pointer, config)

    def work() -> None:
        nonlocal config
        config = settings()
        if is_due(workspace.pointer("snapshots")):
            _round(lease, due, config, progress)
        else:
            retain(lease, config.summarize.keep, progress)
            announce(lease, config, progress)

    lease = Lease(workspace, config.summarize.lease_seconds)
    if lease.take(wanted):
        with lease.kept():
            _recorded(lease, config, work)
    return config


def _round(lease: Lease, due: float, config: Config, progress: Progress) -> None:
    # Or each round would bring back the settings of a run that was held back.
    workspace, config = lease.workspace, config.with_training_unchanged()
    progress.say(f"Starting the round of {stamp(due)}.")
    with one_cluster():
        # Even under a hold, or a topic could drop events before they are read.
        take_in_readable(workspace, config, progress)
        if workspace.pointer("snapshots").held:
            progress.say("Not refreshing: a rollback holds the snapshot until it is released.")
            lease.change(lambda pointer: pointer.but(round=due))
            announce(lease, config, progress)
            dataset = Dataset.open(workspace.require("data"))
            judge_served(workspace, dataset, workspace.current("snapshots"), config, progress)
            return
        failure = None
        if config.online.scheduled:
            try:
                train_online(workspace, config, progress)
            except Exception as error:  # Summaries need not go stale for it. It is raised below.
                failure = error
        publish_snapshot(lease, config, progress, due=due)
        if failure:
            raise _NotTrained(f"Online training failed: {_describe(failure)}") from failure


def _recorded(lease: Lease, config: Config, work: Callable[[], None]) -> None:
    """Do the work, and leave its outcome for `vista status` and for the next attempt."""
    try:
        work()
    except LostLease:
        raise
    except Exception as error:
        wait = None if isinstance(error, _NotTrained) else config.summarize.retry_seconds
        last = lease.workspace.pointer("snapshots").failure
        failure = Failure.after(last, _describe(error), wait)
        lease.change(lambda pointer: pointer.but(failure=failure))
        raise
    lease.change(lambda pointer: pointer.but(failure=None))


def _describe(error: Exception) -> str:
    text = str(error) if isinstance(error, VistaError) else f"{type(error).__name__}: {error}"
    # An error from a Ray worker brings its traceback, with the cause at the end.
    return text if len(text) < 2000 else f"{text[:200]} ... {text[-1500:]}"
