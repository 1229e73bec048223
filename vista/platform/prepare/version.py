"""Write a job's outcome as the next version of the prepared data."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from vista.data.catalog import Catalog, Hashed
from vista.data.schema import ITEM
from vista.errors import CONTROLS
from vista.files import Location
from vista.platform.prepare.given import named
from vista.platform.prepare.job import Job
from vista.platform.prepare.outcome import Outcome
from vista.platform.prepare.topics import Marks
from vista.store.prepared.dataset import Dataset, DatasetManifest, write_catalog, write_sightings
from vista.store.prepared.streams import from_streams
from vista.store.versioning.workspace import Workspace


def write_version(
    job: Job, outcome: Outcome, tables: dict[str, str], marks: Marks, workspace: Workspace
) -> tuple[Dataset, list[str]]:
    """Also returns warnings of what was not stored."""
    old, intake, append = job.before.manifest if job.before else None, job.intake, job.sources[-1]
    checksums = write_catalog(outcome.catalog, job.folder / "catalog")
    checksums |= write_sightings(outcome.sightings, job.folder)
    rejects = workspace.root / "rejects" / f"{job.folder.name}.csv"
    # A file that is read again for another's removal had its rejects the first time.
    reread = intake.taken_out and not intake.afresh
    rejected = _keep_rejects([] if reread else outcome.rejects, rejects, workspace)
    job.staging.remove()
    numbers, overlaps = _numbers(job, outcome)
    same = old and outcome.cleaning.only_extends(old.cleaning)
    manifest = DatasetManifest(
        layout=job.layout,
        append=append,
        hash_rows=job.hash_rows,
        buckets=[each for _, each in sorted(outcome.buckets.items())],
        items=int(np.count_nonzero(outcome.catalog.popularity)),
        rejected=rejected + (old.rejected if old and not intake.afresh else 0),
        newest_time=outcome.newest_time,
        funnel=outcome.funnel,
        checksums=checksums,
        forgotten=len(job.forgotten),
        grown_since=old.grown_since if old and job.only_adds else append,
        sources=intake.read,
        numbers=numbers,
        overlaps=overlaps,
        removed=intake.removed,
        homes=intake.homes,
        tables=tables,
        topics=marks,
        profile=outcome.profile,
        busy_user=outcome.busy_user,
        cleaning=outcome.cleaning,
        cleaned_since=old.cleaned_since if old and same else append,
        settings=job.config.of_cleaning,
    )
    manifest.write(job.folder)
    notes = []
    if rejected:
        notes.append(f"Could not use {rejected:,} rows. They are in {rejects}, with the reasons.")
    if outcome.forgotten:
        notes.append(f"Left out {outcome.forgotten:,} events of forgotten users.")
    return Dataset(job.folder, manifest), [*notes, *_collisions(outcome.catalog)]


def _numbers(job: Job, outcome: Outcome) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """The manifest's `numbers` and `overlaps`."""
    if job.intake.afresh:  # Its events have taken the numbers of those that they replace.
        return {}, {}
    old, gone = job.before.manifest if job.before else None, set(job.intake.taken_out)
    numbers, overlaps = (
        {key: left for key, own in stored.items() if (left := sorted(set(own) - gone))}
        for stored in ((old.numbers, old.overlaps) if old else ({}, {}))
    )
    overlaps = {key: own for key, own in overlaps.items() if key in numbers}
    for key, number in zip(job.intake.keys, job.sources, strict=False):
        numbers[key] = [*numbers.get(key, ()), number]
        if number in outcome.overlaps and number not in outcome.gather.spared:
            holders = outcome.overlaps[number].sources.union(overlaps.get(key, ()))
            overlaps |= {key: sorted(holders)} if holders else {}
    return numbers, overlaps


def described(job: Job, manifest: DatasetManifest) -> Iterator[str]:
    change = manifest.events - job.before.manifest.events if job.before else 0
    added = f" ({change:,} new)" if job.before and not job.intake.afresh else ""
    added = f" ({-change:,} taken out)" if job.intake.taken_out else added
    yield (
        f"Prepared {manifest.events:,} events{added}, "
        f"{manifest.users:,} users, {manifest.items:,} items."
    )
    if funnel := manifest.funnel:
        line = "Each action is credited to the last impression of its item to its user."
        if funnel.settled is not None and funnel.settled < manifest.newest_time:
            wait = timedelta(seconds=-((funnel.settled - manifest.newest_time) // 10**6))
            line += (
                f" Training leaves out the impressions of the last {wait}, "
                "since their actions may still come."
            )
        yield line


def _keep_rejects(parts: list[Location], file: Location, workspace: Workspace) -> int:
    if not parts:
        return 0
    rows = 0
    with file.create() as out:
        for part in parts:
            for batch in from_streams(part.read_bytes()):
                urls = batch["file"].unique()
                names = pa.array([named(workspace, url) for url in urls.to_pylist()], pa.string())
                batch = batch.set_column(0, "file", names.take(pc.index_in(batch["file"], urls)))
                for at in map(batch.schema.get_field_index, ("reason", "text")):
                    batch = batch.set_column(at, batch.field(at), _inert(batch[at]))
                pyarrow.csv.write_csv(batch, out, pyarrow.csv.WriteOptions(include_header=not rows))
                rows += len(batch)
    return rows


def _inert(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """So that neither a spreadsheet nor a terminal takes a log's text for a command."""
    cells = pc.replace_substring_regex(cells, CONTROLS, "\ufffd")
    return pc.replace_substring_regex(cells, r"^(\s*[-=+@]|[\t\r])", r"'\1")


def _collisions(catalog: Catalog) -> list[str]:
    return [
        f"Hashed {name.removeprefix('feature:')} into {vocabulary.rows - 1:,} rows: "
        f"{vocabulary.collision_rate():.2%} of its ids share a row."
        + (" Items are counted by row." if name == ITEM else "")
        for name, vocabulary in catalog.vocabularies.items()
        if isinstance(vocabulary, Hashed)
    ]
