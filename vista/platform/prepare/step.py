"""`vista prepare`: work out what is new, run the job, and publish or leave no trace."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.csv

from vista.config.data import DataConfig
from vista.config.load import Config
from vista.data.catalog import Catalog
from vista.data.logs import Layout, find_files, fingerprint, infer_layout
from vista.data.schema import ITEM
from vista.data.vocabulary import Hashed
from vista.errors import VistaError
from vista.files import Location
from vista.platform.cluster import cluster
from vista.platform.prepare.scatter import read_slices
from vista.progress import QUIET, Progress
from vista.store.catalog import write_catalog
from vista.store.dataset import Dataset, DatasetManifest
from vista.store.run import RunManifest
from vista.store.workspace import Workspace


def prepare(
    logs: Sequence[str], workspace: Workspace, config: Config, progress: Progress = QUIET
) -> Dataset:
    folder = workspace.current("data")
    before = Dataset.open(folder) if folder else None
    old = before.manifest if before else None

    found = find_files(logs)
    layout = infer_layout(found, config.data, old.layout if old else None)
    hash_rows = _hash_rows(config.data, layout, old)
    with ThreadPoolExecutor(8) as pool:
        marks = list(pool.map(fingerprint, found))
    sources = dict(old.sources) if old else {}
    files = []
    for mark, file in zip(marks, found, strict=True):
        if mark in sources:
            progress.say(f"Skipped {file.url}: the same as {sources[mark]}, already read.")
        else:
            sources[mark] = file.url
            files.append(file)
    tables = _table_marks(config.data)
    changed = {name for name in tables if not old or old.tables.get(name) != tables[name]}
    if before and not files and not changed:
        workspace.remember(config)
        return before
    if before is None:
        for line in layout.describe():
            progress.say(line)

    with workspace.draft("data") as folder, cluster(progress):
        from vista.platform.prepare.job import Job

        job = Job(files, changed, layout, config.data, hash_rows, before, folder)
        result = job.run(progress)
        write_catalog(result.catalog, folder / "catalog")
        rejects = workspace.root / "rejects" / f"{folder.name}.csv"
        rejected = _keep_rejects(result.rejects, rejects)
        job.staging.remove()
        manifest = DatasetManifest(
            layout=layout,
            sources=sources,
            tables=tables,
            hash_rows=hash_rows,
            buckets=result.buckets,
            items=int(np.count_nonzero(result.catalog.popularity)),
            rejected=rejected + (old.rejected if old else 0),
            newest_time=result.newest_time,
        )
        manifest.write(folder)
    workspace.remember(config)
    # A command that started earlier may still be reading the version before, or training on one.
    keep = [before.folder if before else None]
    if run := workspace.current("runs"):
        keep.append(workspace.root / "data" / RunManifest.read(run).data_version)
    workspace.prune("data", keep)

    added = f" ({manifest.events - old.events:,} new)" if old else ""
    progress.say(
        f"Prepared {manifest.events:,} events{added}, "
        f"{manifest.users:,} users, {manifest.items:,} items."
    )
    if rejected:
        progress.say(f"Could not use {rejected:,} rows. They are in {rejects}, with the reasons.")
    _report_collisions(result.catalog, progress)
    return Dataset(folder, manifest)


def _table_marks(data: DataConfig) -> dict[str, str]:
    paths = {"item": data.item_table, "user": data.user_table}
    return {
        name: ",".join(fingerprint(file) for file in find_files([path]))
        for name, path in paths.items()
        if path
    }


def _hash_rows(data: DataConfig, layout: Layout, old: DatasetManifest | None) -> dict[str, int]:
    """`data.hash_rows`, by encoded column."""
    columns = {name.removeprefix("feature:"): name for name in layout.events.inputs.tables}
    for name, rows in data.hash_rows.items():
        if name not in columns:
            raise VistaError(f"data.hash_rows names {name}; it can hash {', '.join(columns)}.")
        if not 0 < rows < 2**31 - 1:
            raise VistaError(f"data.hash_rows.{name} must be between 1 and 2,147,483,646.")
    hash_rows = {columns[name]: rows for name, rows in data.hash_rows.items()}
    if old and hash_rows != old.hash_rows:
        raise VistaError(
            "data.hash_rows differs from what this workspace was prepared with, and known ids "
            "would lose their rows. Prepare a new workspace to change it."
        )
    return hash_rows


def _keep_rejects(parts: list[Location], file: Location) -> int:
    if not parts:
        return 0
    rows = 0
    with file.create() as out:
        for part in parts:
            for batch in read_slices(part):
                pyarrow.csv.write_csv(batch, out, pyarrow.csv.WriteOptions(include_header=not rows))
                rows += len(batch)
    return rows


def _report_collisions(catalog: Catalog, progress: Progress) -> None:
    for name, vocabulary in catalog.vocabularies.items():
        if isinstance(vocabulary, Hashed):
            progress.say(
                f"Hashed {name.removeprefix('feature:')} into {vocabulary.rows - 1:,} rows: "
                f"{vocabulary.collision_rate():.2%} of its ids share a row."
                + (" Items are counted by row." if name == ITEM else "")
            )
