"""Tables that the Delta Lake and Iceberg libraries write, partitioned by category."""

import json
import shutil
import struct
import zlib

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

    def empty(self):
        from deltalake import DeltaTable

        DeltaTable(self.root).delete()

    def drop(self):
        shutil.rmtree(self.root)

    # deltalake writes neither deletion vectors nor clones, so these follow Delta's protocol.

    def delete_by_vector(self, category, rows):
        """These rows, by their places, of that partition's first file."""
        adds = (action["add"] for action in self._commits()[0] if "add" in action)
        add = next(each for each in adds if each["partitionValues"]["category"] == category)
        # A magic number, and a 64-bit Roaring bitmap with one container, which is an array.
        head = 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16
        bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", *head, *rows)
        file = self.root / f"deletion_vector_{len(self._commits())}.bin"
        size, checksum = struct.pack(">I", len(bitmap)), struct.pack(">I", zlib.crc32(bitmap))
        file.write_bytes(b"\1" + size + bitmap + checksum)
        vector = {"storageType": "p", "pathOrInlineDv": file.as_uri(), "offset": 1}
        vector |= {"sizeInBytes": len(bitmap), "cardinality": len(rows)}
        remove = {"path": add["path"], "dataChange": True}
        self._commit([{"remove": remove}, {"add": add | {"deletionVector": vector}}])

    def shallow_clone(self, folder):
        clone = DeltaLake(folder)
        for actions in self._commits():
            for action in actions:
                if file := action.get("add") or action.get("remove"):
                    file["path"] = f"{self.root.as_uri()}/{file['path']}"
            clone._commit(actions)
        return clone

    def _commits(self):
        files = sorted(self.root.glob("_delta_log/*.json"))
        return [list(map(json.loads, file.read_text().splitlines())) for file in files]

    def _commit(self, actions):
        file = self.root / "_delta_log" / f"{len(self._commits()):020}.json"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("\n".join(map(json.dumps, actions)))


def with_vectors(folder):
    return DeltaLake(folder, configuration={"delta.enableDeletionVectors": "true"})


class IcebergLake:
    def __init__(self, folder, **options):
        from pyiceberg.catalog.sql import SqlCatalog

        self.root, self.table = folder / "events", None
        self.url = f"file://{self.root}"
        options |= {"uri": "sqlite:///:memory:", "warehouse": f"file://{folder}"}
        self.catalog = SqlCatalog("test", **options)
        self.catalog.create_namespace("shop")

    def append(self, rows):
        if self.table is None:
            self.table = self.catalog.create_table("shop.events", rows.schema, self.url)
            with self.table.update_spec() as spec:
                spec.add_identity("category")
        self.table.append(rows)

    def delete_user(self, user):
        self.table.delete(f"user_id = {user}")

    def empty(self):
        self.table.delete()

    def drop(self):
        """Its files stay, as they do unless a table is purged."""
        self.catalog.drop_table("shop.events")
        self.table = None
