"""Items' trends at one point in time: one row per item row. Snapshots and models each keep one."""

import pyarrow as pa
import pyarrow.parquet as pq

from vista.data.columns import Array, from_arrow, to_arrow
from vista.data.trends import Trends
from vista.files import Location
from vista.store.catalog import read_parquet

TRENDS = "trends.parquet"


def write_trends(features: Array, folder: Location) -> None:
    with (folder / TRENDS).create() as out:
        pq.write_table(pa.table({"trends": to_arrow(features)}), out, use_dictionary=False)


def read_trends(folder: Location) -> Trends:
    table = read_parquet(folder / TRENDS)
    return Trends.frozen(from_arrow(table["trends"]))
