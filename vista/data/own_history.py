"""Rows that bring their own history, as in FuxiCTR, turned into histories stored once."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.catalog import Catalog, blank, encode
from vista.data.columns import contiguous, lengths_of, offsets_of, owners, run_starts, sums, take
from vista.data.histories import Histories, Packed
from vista.data.schema import ITEM, TIME, USER, history_column

_PREFIX = history_column("")


def from_rows(table: pa.Table, catalog: Catalog) -> Histories:
    """One entry for each row of a reader's table, in order."""
    schema = catalog.schema
    offsets = offsets_of(lengths_of(table[history_column(ITEM)]))
    listed = [name for name in table.column_names if name.startswith(_PREFIX)]
    events = {TIME: np.arange(offsets[-1]) - offsets[owners(offsets)]}
    for name in listed:
        column = name.removeprefix(_PREFIX)
        events[column] = encode(pc.list_flatten(table[name]), catalog.vocabularies[column])
    # Such a history lists what the user took, and says no more of it.
    events |= schema.constant_labels(1, offsets[-1])
    rows = catalog.encode(table.drop_columns([USER, *listed])) | {TIME: np.diff(offsets)}
    return Histories(
        contiguous(table[USER].cast(pa.large_string())),
        Packed(events, offsets),
        blank(schema.features_of("user"), len(table)),
        Packed(rows, np.arange(len(table) + 1)),
    )


def merge_prefixes(histories: Histories) -> Histories:
    """Fold each history that begins its user's longest one into that. Others stay apart."""
    assert histories.rows is not None
    events = histories.events
    user = histories.users.dictionary_encode().indices.to_numpy()
    order = np.lexsort((-np.arange(len(user)), -events.lengths, user, histories.keys))
    starts = run_starts(user[order])
    longest = np.empty_like(order)
    longest[order] = order[starts][np.cumsum(starts) - 1]

    twin = events.offsets[longest][owners(events.offsets)] + events.columns[TIME]
    differs = np.zeros(len(twin), bool)
    for values in events.columns.values():
        differs |= values != values[twin]
    home = np.where(sums(differs, events.offsets) == 0, longest, np.arange(len(histories)))

    kept = order[home[order] == order]
    place = np.empty_like(order)
    place[kept] = np.arange(len(kept))
    return Histories(
        histories.users.take(kept),
        events.select(kept),
        take(histories.profiles, kept),
        Packed.group(histories.rows.columns, place[home][histories.target_user], len(kept)),
    )
