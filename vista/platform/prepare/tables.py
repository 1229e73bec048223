"""What has changed in the item and user tables. A change to filters alone needs no job."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.config.data import DataConfig
from vista.data.columns import Array, contiguous, lengths_of, offsets_of, owners
from vista.data.hashing import combine, hash_ids
from vista.data.logs.discover import find_files, fingerprint
from vista.data.logs.infer import infer_filters
from vista.data.logs.layout import Layout
from vista.data.logs.rejects import RowCount, check_file, describe
from vista.data.logs.splits import read_table
from vista.data.schema import ITEM, Feature
from vista.progress import Progress
from vista.store.item_filters import FilterNotes, ItemFilters, stamp_of_filters
from vista.store.versioning.formats import Damaged
from vista.store.versioning.workspace import ITEM_FILTERS, Workspace

_TYPES = {
    "categorical": pa.dictionary(pa.int32(), pa.string()),
    "multi": pa.list_(pa.string()),
    "numeric": pa.float32(),
}
_READ_UNDER = {"item_filters", "kinds", "delimiter", "decimal", "encoding"}


@dataclass(frozen=True)
class Tables:
    marks: dict[str, str]
    """For the "item" and the "user" table, a fingerprint of what the prepared data takes of it."""
    layout: Layout
    read_under: tuple[dict[str, Any], str | None]
    """The settings, and the stamp of the filters that were stored then."""
    filters: ItemFilters | None = None
    """Set if they differ from the stored ones."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, workspace: Workspace, layout: Layout, config: DataConfig) -> "Tables":
        paths = {"item": config.item_table, "user": config.user_table}
        marks = {
            name: ",".join(map(fingerprint, find_files([path])))
            for name, path in paths.items()
            if path
        }
        (settings, _), warnings = (under := _read_under(workspace, config)), []
        if not config.item_filters:
            return cls(marks, layout, under)
        try:
            old = stored.notes if (stored := ItemFilters.read(workspace)) else None
        except Damaged:
            old, warnings = None, [f"{ITEM_FILTERS} was damaged, and has been written again."]
        if old and (old.table, old.settings) == (marks["item"], settings):
            return cls(marks | {"item": old.others}, layout, under)
        own = infer_filters(layout, config, old.layout if old else None)
        table, left_out = _read_filters(own, config)
        others = _digest(layout, config)
        notes = FilterNotes(layout=own, table=marks["item"], settings=settings, others=others)
        warnings += [*own.doubts, *left_out]
        return cls(marks | {"item": others}, layout, under, ItemFilters(notes, table), warnings)

    def publish(self, workspace: Workspace, progress: Progress) -> None:
        """Under the remembered settings. After another command's change, it reads anew."""
        config = workspace.config().data
        if self.read_under != _read_under(workspace, config):
            Tables.of(workspace, self.layout, config).publish(workspace, progress)
            return
        if self.filters:
            self.filters.write(workspace)
            features = self.filters.notes.layout.events.features
            names = ", ".join(f"{feature.name} ({feature.kind})" for feature in features)
            progress.say(f"Published the filters of {len(self.filters.table):,} items: {names}.")
        elif not config.item_filters and (file := workspace.root / ITEM_FILTERS).is_file():
            file.remove()
            progress.say("Removed the item filters, since data.item_filters names none.")
        for line in self.warnings:
            progress.warn(line)


def _read_under(workspace: Workspace, config: DataConfig) -> tuple[dict[str, Any], str | None]:
    return config.model_dump(mode="json", include=_READ_UNDER), stamp_of_filters(workspace)


def _read_filters(layout: Layout, config: DataConfig) -> tuple[pa.Table, list[str]]:
    """Also returns a warning of the cells that were left out."""
    table, count = _read_columns(layout, layout.events.features, config)
    check_file([count], config)
    if count.first_rejected is None:
        return table, []
    # A bad weight must not take the item's stock with it, so each column is read alone.
    alone = [_read_columns(layout, (each,), config)[0][::-1] for each in layout.events.features]
    ids = pa.concat_arrays([contiguous(each[ITEM]) for each in alone]).unique()
    columns = [each[1].take(pc.index_in(ids, contiguous(each[ITEM]))) for each in alone]
    return pa.table([ids, *columns], schema=table.schema), [
        f"{count.rejected:,} row(s) of the item table have a cell that cannot be read, which "
        f"filters take as missing. The first: {describe(count.first_rejected)}"
    ]


def _read_columns(
    layout: Layout, features: tuple[Feature, ...], config: DataConfig
) -> tuple[pa.Table, RowCount]:
    events = layout.events.model_copy(update={"features": features})
    layout = layout.model_copy(update={"events": events})
    columns = {feature.column: _TYPES[feature.kind] for feature in features}
    schema, count = pa.schema({ITEM: pa.large_string()} | columns), RowCount()
    parts = [schema.empty_table()]
    for rows, rejects in read_table("item", layout, config):
        count.add(rows, rejects)
        parts.append(rows.select(schema.names).cast(schema))
    return pa.concat_tables(parts).unify_dictionaries().combine_chunks(), count


def _digest(layout: Layout, config: DataConfig) -> str:
    """Of what the job reads from the item table."""
    hashes: dict[str, list[Array]] = defaultdict(lambda: [np.zeros(0, np.uint64)])
    for rows, _ in read_table("item", layout, config):
        cells = {name: _hashed(contiguous(rows[name])) for name in rows.column_names}
        hashes["ids"].append(cells[ITEM])
        hashes["rows"].append(combine(*cells.values()))
    ids, whole = (np.concatenate(hashes[name]) for name in ("ids", "rows"))
    # The order matters only if an item has several rows, of which the last counts.
    return hashlib.sha256(
        (np.sort(whole) if np.diff(np.sort(ids)).all() else whole).data
    ).hexdigest()


def _hashed(cells: pa.Array) -> Array:
    if pa.types.is_dictionary(cells.type):
        hashes = np.append(_hashed(cells.dictionary), np.uint64(0))
        return hashes[cells.indices.fill_null(len(hashes) - 1).to_numpy()]
    if pa.types.is_floating(cells.type):
        return combine(cells.to_numpy(zero_copy_only=False).astype(np.float32).view(np.uint32))
    if not pa.types.is_nested(cells.type):
        return hash_ids(cells.fill_null(""))
    offsets = offsets_of(lengths_of(cells))
    places = np.arange(offsets[-1]) - offsets[owners(offsets)]
    running = np.cumsum(np.append(np.uint64(0), combine(_hashed(cells.flatten()), places)))
    return np.diff(running[offsets])
