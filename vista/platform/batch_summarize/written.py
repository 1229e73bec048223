"""What a worker tells the driver of the part that it wrote: an Arrow table, with a row a user."""

import json
from collections import Counter
from dataclasses import dataclass

import pyarrow as pa

from vista.data.columns import columns_under, contiguous, index_in, lengths_of, offsets_of, to_arrow
from vista.data.histories import Packed
from vista.data.schema import ITEM, USER


@dataclass(frozen=True)
class Written:
    bucket: int
    rows: int
    checksums: dict[str, str]
    counts: Counter[str]
    """Users `carried` over, `resumed` from a state and `computed` whole; and `events` read."""
    users: pa.Array
    collected: list[Packed]
    """What `Contents.collect` made of the events, with a sequence for each of `users`."""

    def to_table(self) -> pa.Table:
        columns = {
            f"{number}/{name}": to_arrow(values, packed.offsets)
            for number, packed in enumerate(self.collected)
            for name, values in packed.columns.items()
        }
        facts = self.bucket, self.rows, self.checksums, dict(self.counts), len(self.collected)
        return pa.table({USER: self.users} | columns, metadata={"part": json.dumps(facts)})

    @classmethod
    def from_table(cls, table: pa.Table) -> "Written":
        bucket, rows, checksums, counts, count = json.loads(table.schema.metadata[b"part"])
        collected = [
            Packed(columns_under(str(at), table), offsets_of(lengths_of(table[f"{at}/{ITEM}"])))
            for at in range(count)
        ]
        return cls(bucket, rows, checksums, Counter(counts), contiguous(table[USER]), collected)


def for_everyone(collected: list[Packed], read: pa.Array, users: pa.Array) -> list[Packed]:
    """From a sequence for each user who was `read`. Any other of `users` gets an empty one."""
    if read.equals(users):
        return collected
    at = index_in(users, read)
    return [each.spans(each.offsets[at], each.offsets[at + (at >= 0)]) for each in collected]
