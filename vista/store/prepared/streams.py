"""Tables as compressed Arrow IPC streams, laid end to end so that any of them can be read alone."""

from collections.abc import Iterator

import pyarrow as pa

_WRITING = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_READING = pa.ipc.IpcReadOptions(use_threads=False)


def to_stream(table: pa.Table | pa.RecordBatch, *, compressed: bool = True) -> bytes:
    """Pass no slice of a table: Arrow writes all the offsets of a string column's empty slice."""
    out = pa.BufferOutputStream()
    with pa.ipc.new_stream(out, table.schema, options=_WRITING if compressed else None) as writer:
        writer.write(table)
    return out.getvalue().to_pybytes()


def from_streams(content: bytes | memoryview) -> Iterator[pa.Table]:
    source = pa.BufferReader(content)
    while source.tell() < len(content):
        yield pa.ipc.open_stream(source, options=_READING).read_all()
