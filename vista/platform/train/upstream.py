"""For a downstream ranker: the snapshots of `model.source`, whose summaries it trains on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from vista.data.histories import Histories
from vista.data.holdout import Holdout
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.progress import Progress
from vista.store.models.manifests import (
    ModelManifest,
    RunManifest,
    Upstream,
)
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.archive import Archive
from vista.store.versioning.lease import Claim
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking


def find_upstream(source: str, dataset: Dataset, model_version: str | None = None) -> Upstream:
    workspace = Workspace.at(source)
    archive = Archive.of(workspace, model_version)
    manifest = archive.snapshots[-1].manifest
    if not ModelManifest.read(workspace.root / "models" / manifest.model_version).model.summarizes:
        raise VistaError(f"model.source: the model in {source} makes no summaries of its own.")
    if dataset.schema.own_history:
        raise VistaError("model.source needs rows with a time, and these bring their own history.")
    if dataset.schema.clock != manifest.layout.events.clock:
        raise VistaError(
            "model.source: one log has clock times and the other positions, so there is no "
            "telling which snapshot came before a row."
        )
    return Upstream(
        model_version=manifest.model_version,
        snapshots=[each.folder.url for each in archive.snapshots],
        tokens=manifest.seeds,
        dim=manifest.dim,
    )


def check_coverage(
    upstream: Upstream, sample: Histories, holdout: Holdout, progress: Progress
) -> None:
    cached = Archive.at(upstream.snapshots).for_targets(sample)
    fitted = np.arange(len(cached.entry)) < holdout.first(sample)[sample.target_user]
    if not cached.entry[fitted].any():
        raise VistaError(
            "No training row's user is in a snapshot from before that row. Check the user ids, or "
            "backfill the source with `vista summarize --as-of TIME --every PERIOD`."
        )
    progress.say(
        f"Reading {len(upstream.snapshots):,} snapshot(s) of model {upstream.model_version}. "
        f"{np.mean(cached.entry > 0):.1%} of the rows have a summary; the rest train cold starts."
    )


@contextmanager
def claiming_sources(run: RunManifest, progress: Progress) -> Iterator[None]:
    """Keep the source's retention away from the snapshots that a downstream run reads."""
    with ExitStack() as stack:
        if run.upstream and run.model.source:
            claim = Claim(Workspace.at(run.model.source))
            renew = partial(claim.on, [Location(url).name for url in run.upstream.snapshots])
            try:
                renew()
            except STORAGE_ERRORS as error:
                progress.warn(f"The source may remove snapshots while this trains: {error}")
            else:
                stack.callback(claim.drop)
                stack.enter_context(ticking(60, renew))
        yield
