"""Reading logs, as people have them, into the columns of `vista.data.schema`.

`discover.find_files` lists a log, `infer.infer_layout` decides once what its columns mean,
`splits.plan_splits` cuts it into units of work, and `splits.read_split` reads one, in any process.
A request's values are read by the functions here.
"""

from vista.data.logs.request import (
    BadValue,
    canonical_ids,
    parse_features,
    parse_labels,
    parse_times,
)

__all__ = ["BadValue", "canonical_ids", "parse_features", "parse_labels", "parse_times"]
