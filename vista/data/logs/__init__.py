"""Reading logs, as people have them, into the columns of `vista.data.schema`.

`find_files` lists a log, `infer_layout` decides once what its columns mean, `plan_splits` cuts it
into units of work, and `read_split` reads one, in any process.
"""

from vista.data.logs.discover import LogFile, NothingThere, find_files, fingerprint
from vista.data.logs.infer import infer_layout
from vista.data.logs.layout import Layout
from vista.data.logs.rejects import RowCount, check_file
from vista.data.logs.request import (
    BadValue,
    as_plain,
    canonical_ids,
    parse_features,
    parse_labels,
    parse_times,
)
from vista.data.logs.rows import Chunk
from vista.data.logs.splits import (
    Split,
    first_events,
    plan_splits,
    read_split,
    read_table,
    read_titles,
)

__all__ = [
    "BadValue",
    "Chunk",
    "Layout",
    "LogFile",
    "NothingThere",
    "RowCount",
    "Split",
    "as_plain",
    "canonical_ids",
    "check_file",
    "find_files",
    "fingerprint",
    "first_events",
    "infer_layout",
    "parse_features",
    "parse_labels",
    "parse_times",
    "plan_splits",
    "read_split",
    "read_table",
    "read_titles",
]
