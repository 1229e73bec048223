"""Items' trends at one point in time: one row per item row. Snapshots and models each keep one."""

import hashlib
import io

import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.columns import Array, from_arrow, to_arrow
from vista.data.trends import Trends
from vista.files import Location
from vista.store.formats import read_verified

TRENDS = "trends.parquet"


def write_trends(features: Array, folder: Location) -> str:
    """Returns the file's checksum."""
    out = io.BytesIO()
    pq.write_table(pa.table({"trends": to_arrow(features)}), out, use_dictionary=False)
    (folder / TRENDS).write_bytes(out.getvalue())
    return hashlib.sha256(out.getvalue()).hexdigest()


def read_trends(folder: Location, checksum: str) -> Trends:
    table = pq.ParquetFile(pa.BufferReader(read_verified(folder / TRENDS, checksum))).read()
    return Trends.frozen(from_arrow(table["trends"]))
