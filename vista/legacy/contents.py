"""What a legacy model's snapshot holds besides summaries."""

from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors.numpy

from vista.data.catalog import Listed
from vista.data.columns import Array
from vista.data.histories import Packed
from vista.data.schema import ITEM, TIME
from vista.files import Location
from vista.legacy.signals.base import ItemTable
from vista.legacy.stored import ModelManifest, write_item_tables
from vista.store.arrays import write_arrays
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots import index
from vista.store.snapshots.snapshot import Snapshot, stored_tokens
from vista.store.versioning.formats import read_verified

if TYPE_CHECKING:
    from vista.legacy.inference import Inference


class Contents:
    def __init__(self, model: Location, dataset: Dataset) -> None:
        self.model, self.dataset, self.signals = model, dataset, ModelManifest.read(model).signals
        self.config, self.summary_tokens = self.signals.config, self.signals.summary_tokens
        self.kept_columns, self.digested = self.signals.kept_columns, dataset.schema.inputs.event
        self.resumed_from = [f"states/{each.name}.safetensors" for each in self.signals.with_tables]

    def of_users(
        self, events: Packed, users: Array, inference: "Inference"
    ) -> tuple[Packed, dict[str, Packed]]:
        state, last = self.signals.state, events.last(users, self.signals.kept_events)
        kept = {name: last.columns[name] for name in self.kept_columns}
        if state:
            items = {name: last.columns[name] for name in self.dataset.schema.inputs.event}
            kept |= stored_tokens(inference.item_tokens(items))
        return Packed(kept, last.offsets), state.of(events, users) if state else {}

    def collect(self, events: Packed, new: Array) -> list[Packed]:
        ahead = events.columns[TIME] > self.dataset.manifest.newest_time
        return [events.where(new & ~ahead), events.where(new & ahead)] if self.resumed_from else []

    def totals(self, previous: Snapshot | None) -> "Totals":
        return Totals(self, previous)


class Totals:
    def __init__(self, contents: Contents, previous: Snapshot | None) -> None:
        self.contents, self.dataset, self.signals = contents, contents.dataset, contents.signals
        self.files = list(zip(self.signals.with_tables, contents.resumed_from, strict=True))
        self.totals: dict[str, Any] = {}
        self.ahead: list[dict[str, Any]] = []
        if previous:
            parts, elapsed = {}, self.dataset.manifest.newest_time - previous.manifest.newest_time
            for signal, name in self.files:
                content = read_verified(previous.folder / name, previous.manifest.checksums[name])
                arrays = safetensors.numpy.load(content)
                stored = tuple(arrays[str(at)] for at in range(len(arrays)))
                parts[signal.name] = signal.aged(stored, elapsed)
            self._merge(parts)

    def add(self, collected: list[Packed]) -> None:
        if collected:
            (events, ahead), newest = collected, self.dataset.manifest.newest_time
            self._merge(self.signals.collect(events.columns, newest))
            if ahead.offsets[-1]:
                self.ahead.append(self.signals.collect(ahead.columns, newest))

    def _merge(self, parts: dict[str, Any]) -> None:
        for each in self.signals.with_tables:
            part, size = parts[each.name], len(self.dataset.catalog.popularity)
            self.totals[each.name] = each.merge(self.totals.get(each.name), part, size)

    def write(self, folder: Location, *, resumable: bool) -> dict[str, str]:
        checksums, catalog = {}, self.dataset.catalog
        for signal, name in self.files if resumable else ():
            arrays = {str(at): array for at, array in enumerate(self.totals[signal.name])}
            checksums[name] = write_arrays(folder / name, arrays)
        for each in self.ahead:
            self._merge(each)
        made = np.array([self.dataset.manifest.newest_time])
        tables = {
            each.name: ItemTable(made, each.table(self.totals[each.name])[None])
            for each in self.signals.with_tables
        }
        items = catalog.vocabularies[ITEM]
        if (
            self.signals.config.retrieves
            and isinstance(items, Listed)
            and items.rows > index.EXACT_UP_TO
        ):
            from vista.legacy.inference import Inference

            inference = Inference.load(self.contents.model, "cpu", "float32", catalog=catalog)
            assert isinstance(inference, Inference)
            vectors = inference.searched_vectors(catalog, self.signals, tables)
            checksums |= index.Index.build(vectors).write(folder)
        return checksums | write_item_tables(tables, folder)
