"""Tables that the Delta Lake and Iceberg libraries write, partitioned by category."""

import numpy as np
import pyarrow as pa


def rows_of(start, stop):
    item = np.arange(start, stop)
    columns = {"user_id": item % 5, "item_id": item, "timestamp": 1_700_000_000 + 60 * item}
    return pa.table(columns | {"category": [f"c{each % 2}" for each in item]})


class DeltaLake:
    def __init__(self, folder, **options):
        self.root, self.options = folder / "events", options

    def append(self, rows):
        from deltalake import write_deltalake

        write_deltalake(self.root, rows, mode="append", partition_by="category", **self.options)

    def delete_user(self, user):
        from deltalake import DeltaTable

        DeltaTable(self.root).delete(f"user_id = {user}")


class IcebergLake:
    def __init__(self, folder):
        from pyiceberg.catalog.sql import SqlCatalog

        self.root, self.table = folder / "events", None
        self.catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
        self.catalog.create_namespace("shop")

    def append(self, rows):
        if self.table is None:
            self.table = self.catalog.create_table(
                "shop.events", rows.schema, f"file://{self.root}"
            )
            with self.table.update_spec() as spec:
                spec.add_identity("category")
        self.table.append(rows)

    def delete_user(self, user):
        self.table.delete(f"user_id = {user}")
