"""What a snapshot holds besides summaries: each user's state, and the sums over all users."""

from typing import TYPE_CHECKING

import numpy as np

from vista.data.catalog import Listed
from vista.data.columns import Array, offsets_of, owners
from vista.data.histories import Packed
from vista.data.schema import ITEM, TIME
from vista.files import Location
from vista.models.inputs import GAP
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots import index, sums
from vista.store.snapshots.snapshot import SEEN, SUMS, Snapshot, stored_tokens

if TYPE_CHECKING:
    from vista.platform.inference import Inference


class Contents:
    """Workers make users' rows and `collect` their events, which the driver adds up."""

    def __init__(self, model: Location, dataset: Dataset) -> None:
        self.model, self.dataset, trained = model, dataset, ModelManifest.read(model)
        self.config, self.statistics = trained.model, trained.statistics(trained.events)
        self.summary_tokens = self.config.summary_tokens
        self.kept_columns = [ITEM, *trained.events.label_columns, GAP, TIME]
        self.digested = [*trained.events.inputs.event, TIME, *self.statistics.users.context_columns]
        """All that a user's row depends on."""
        shared = self.config.trends or self.config.neighbours or self.config.retrieves
        self.resumed_from = [sums.SHARED_SUMS] * bool(shared)
        """The files that let a refresh add only the new events to the items' tables."""

    def of_users(
        self, events: Packed, users: Array, inference: "Inference"
    ) -> tuple[Packed, dict[str, Packed]]:
        """Their last events, and their states."""
        last, statistics, state = events.last(users, self.config.recent), self.statistics, {}
        kept = {name: last.columns[name] for name in self.kept_columns}
        items = {name: last.columns[name] for name in self.dataset.schema.inputs.item}
        if statistics.seen_events:
            items_only = Packed({ITEM: events.columns[ITEM]}, events.offsets)
            state[SEEN] = _distinct(items_only.last(users, statistics.seen_events))
        if statistics.keeps_user_sums:
            own = events.select(users)
            state[SUMS] = statistics.states(own.columns, own.offsets[:-1], own.offsets[1:])
        return Packed(kept | stored_tokens(inference.item_tokens(items)), last.offsets), state

    def collect(self, events: Packed, new: Array) -> list[Packed]:
        """The `new` events up to the log's newest time, those after it, and any corrections."""
        if not self.resumed_from:
            return []
        ahead = events.columns[TIME] > self.dataset.manifest.newest_time
        parts = map(np.flatnonzero, (new & ~ahead, new & ahead))
        return [*self.statistics.arrivals(events, parts), self.statistics.corrections(events, new)]

    def totals(self, previous: Snapshot | None) -> "Totals":
        return Totals(self, previous)


class Totals:
    """Events that are dated ahead of the log's clock stay out of what the next refresh resumes."""

    def __init__(self, contents: Contents, previous: Snapshot | None) -> None:
        self.contents, dataset, statistics = contents, contents.dataset, contents.statistics
        self.newest, rows = dataset.manifest.newest_time, len(dataset.catalog.popularity)
        if previous and contents.resumed_from:
            self.sums = sums.read_sums(previous, statistics, rows)
        else:
            self.sums = statistics.no_sums(rows, self.newest)
        self.ahead: list[Packed] = []

    def add(self, collected: list[Packed]) -> None:
        if collected:
            self.sums.add(collected[0], self.newest)
            self.sums.add(collected[2], self.newest)
            # A copy, since even an empty view would keep its whole block in Ray's object store.
            self.ahead.append(collected[1].select(np.flatnonzero(collected[1].lengths)))

    def write(self, folder: Location, *, resumable: bool) -> dict[str, str]:
        """Returns the checksums, by file."""
        contents, catalog, checksums = self.contents, self.contents.dataset.catalog, {}
        if resumable and contents.resumed_from:
            checksums = sums.write_sums(self.sums, folder)
        for each in self.ahead:
            self.sums.add(each, self.newest)
        items = catalog.vocabularies[ITEM]
        large = isinstance(items, Listed) and items.rows > index.EXACT_UP_TO
        if contents.config.retrieves and large:
            from vista.platform.inference import Inference
            from vista.platform.ranking.ranking import Ranking

            inference = Inference.load(contents.model, "cpu", "float32", catalog=catalog)
            built = Ranking(inference, contents.statistics, catalog).search.index
            checksums |= built.write(folder) if built else {}
        return checksums | sums.write_tables(self.sums, folder)


def _distinct(events: Packed) -> Packed:
    item = events.columns[ITEM]
    pairs = np.unique((owners(events.offsets) << 32 | item)[item > 0])
    lengths = np.bincount(pairs >> 32, minlength=len(events.lengths))
    return Packed({ITEM: pairs.astype(np.int32)}, offsets_of(lengths))
