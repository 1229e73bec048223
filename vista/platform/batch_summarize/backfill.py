"""`vista summarize --as-of`: the snapshots that the current model would have made in the past."""

from collections.abc import Sequence

from vista.config.load import Config
from vista.data.logs import parse_times
from vista.errors import VistaError
from vista.files import Location
from vista.platform.batch_summarize.step import run_job
from vista.platform.cluster import one_cluster
from vista.progress import QUIET, Progress
from vista.store.dataset import Dataset
from vista.store.lease import Lease, leased
from vista.store.model_manifest import ModelManifest
from vista.store.snapshot import SnapshotManifest
from vista.store.workspace import Workspace
from vista.timetable import Timetable, stamp

_MOST = 1000


def backfill(
    workspace: Workspace,
    times: Sequence[str],
    every: str | None,
    config: Config,
    progress: Progress = QUIET,
) -> None:
    """One for each time and, with `every`, for each step from the last of them to the log's end."""
    cutoffs = _cutoffs(Dataset.open(workspace.require("data")), times, every)
    if not ModelManifest.read(workspace.require("models")).model.summarizes:
        raise VistaError("This model makes no summaries of its own, so there are none to backfill.")
    with one_cluster():
        last = None
        known: dict[Location, SnapshotManifest] = {}
        for cutoff in cutoffs:
            # Taken for one at a time, so that scheduled rounds go on between them.
            with leased(workspace, config.summarize.lease_seconds, progress) as lease:
                last = _backfill_one(lease, cutoff, last, known, config, progress)


def _backfill_one(
    lease: Lease,
    cutoff: int,
    last: Location | None,
    known: dict[Location, SnapshotManifest],
    config: Config,
    progress: Progress,
) -> Location:
    """`known` holds the manifests of the backfills, and gains any that it lacks."""
    workspace = lease.workspace
    dataset, model = Dataset.open(workspace.require("data")), workspace.require("models")
    when = stamp(cutoff / 1e6) if dataset.schema.clock else f"position {cutoff:,}"
    for folder in workspace.finished("backfills"):
        if folder not in known:
            known[folder] = SnapshotManifest.read(folder)
    made = [
        folder
        for folder, each in known.items()
        if (each.model_version, each.cutoff) == (model.name, cutoff)
    ]
    if made and known[made[-1]].data_version == dataset.version:
        progress.say(f"The snapshot as of {when} is there already.")
        return made[-1]
    # Nothing points to a backfill. Its manifest, written last, is what makes it count.
    with workspace.draft("backfills", lambda _: lease.change(lambda same: same)) as folder:
        before = made[-1] if made else last
        run_job(workspace, dataset.as_of(cutoff), model, before, folder, config, progress)
    progress.say(f"Backfilled {folder}, as of {when}.")
    return folder


def _cutoffs(dataset: Dataset, times: Sequence[str], every: str | None) -> list[int]:
    if dataset.schema.own_history:
        raise VistaError(
            "--as-of needs events with a time, and these rows bring their own history."
        )
    try:
        cutoffs = sorted(set(parse_times(times, dataset.manifest.layout)))
    except VistaError as error:
        raise VistaError(f"--as-of: {error}") from None
    newest = dataset.manifest.newest_time
    if cutoffs[-1] > newest + 1:
        raise VistaError(
            "--as-of is after the log's newest event. Plain `vista summarize` covers it."
        )
    if every is not None:
        if not dataset.schema.clock:
            raise VistaError("This log's times are positions, so give each with its own --as-of.")
        timetable = Timetable.parse(every)
        while True:
            last = cutoffs[-1] / 1e6
            step = round(
                1e6 * (last + timetable.period if timetable.period else timetable.after(last))
            )
            if step > newest:
                break
            if len(cutoffs) == _MOST:
                raise VistaError(
                    f"--every {every} makes over {_MOST:,} backfills. Take longer steps."
                )
            cutoffs.append(step)
    return cutoffs
