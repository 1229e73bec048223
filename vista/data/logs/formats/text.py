"""From a text file's bytes to numbered lines: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vista.data.logs import limits
from vista.data.logs.cells import SPACES, mask
from vista.data.logs.discover import LogFile
from vista.data.logs.formats.source import Part
from vista.errors import VistaError
from vista.files import Location, cloud_errors

Head = list[tuple[int, str]]
"""A file's first lines that are not blank, with their numbers."""


class Lines(NamedTuple):
    text: pa.Array
    numbers: np.ndarray
    undecodable: bool

    def where(self, keep: np.ndarray) -> "Lines":
        if keep.all():
            return self
        return Lines(self.text.filter(keep), self.numbers[keep], self.undecodable)

    def shards(self, size: int) -> Iterator["Lines"]:
        for at in range(0, len(self.text), size):
            yield Lines(self.text[at : at + size], self.numbers[at : at + size], self.undecodable)

    def filled(self, padding: str = "") -> "Lines":
        """Without the lines that hold only spaces and `padding`."""
        rest = pc.utf8_ltrim(self.text, SPACES + padding)
        return self.where(mask(pc.not_equal(rest, "")))


def joined(lines: pa.Array) -> pa.BufferReader:
    """The lines as a file again, for Arrow's parsers."""
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    return pa.BufferReader(pc.binary_join_element_wise(whole, "\n", "")[0].as_buffer())


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if "[Content_Types].xml" in members:
        raise OSError("it is an Excel workbook. Save it as CSV")
    if len(members) != 1:
        raise OSError(f"it is an archive of {len(members)} files. Unpack it and name the log")
    try:
        return archive.open(members[0])
    except RuntimeError as error:
        raise OSError(f"{error}. Unpack it first") from error


_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
    b"PK\x03\x04": _only_member,
}


@contextmanager
def open_bytes(url: str) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed as they are read."""
    try:
        with cloud_errors(), ExitStack() as stack:
            # S3's own read-ahead would fetch tens of megabytes for a look at the header.
            file: Any = stack.enter_context(Location(url).open(seeks=True))
            stream: IO[bytes] = stack.enter_context(io.BufferedReader(file, limits.READ_BYTES))
            start = stream.read(16)
            stream.seek(0)
            for magic, decompress in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(decompress(stream))
            yield stream
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise VistaError(f"{url} is damaged or cut short: {error}.") from error
    except OSError as error:
        raise VistaError(f"{url}: cannot read it: {error}.") from error


def is_decompressed(stream: IO[bytes]) -> bool:
    """Whether a stream from `open_bytes` differs from the file's own bytes."""
    return not isinstance(stream, io.BufferedReader)


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, known by a byte-order mark or by the zeros between Latin letters."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[0:8:2], start[1:8:2]
    if even and odd and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if even and odd and all(odd) and not any(even) else None


def _count_lines(block: bytes) -> int:
    returns = block.count(b"\r") - block.count(b"\r\n") if b"\r" in block else 0
    return block.count(b"\n") + returns


def _too_long(url: str, line: int) -> VistaError:
    return VistaError(
        f"{url}, line {line}: longer than the limit of {limits.MAX_LINE_BYTES:,} bytes. "
        "Is this a log, with one row on each line?"
    )


def _reads(stream: IO[bytes], part: Part) -> Iterator[bytes]:
    size = limits.SAMPLE_BYTES if part.sample else limits.BLOCK_BYTES
    position = stream.seek(part.start) if part.start else 0
    while data := stream.read(size if part.stop is None else min(size, part.stop - position)):
        position += len(data)
        yield data


def _blocks(url: str, part: Part) -> Generator[tuple[int, bytes], None, None]:
    """Runs of whole lines, each with the number of its first. UTF-16 and 32 come as UTF-8."""
    line, rest = part.line, b""
    with open_bytes(url) as stream:
        reads = _reads(stream, part)
        data = next(reads, b"")
        wide = None if part.start else _wide_encoding(data)
        decoder = codecs.getincrementaldecoder(wide)() if wide else None
        while data:
            following = next(reads, b"")
            try:
                data = rest + (decoder.decode(data, not following).encode() if decoder else data)
            except UnicodeDecodeError as error:
                raise VistaError(f"{url} is damaged or cut short: {error}.") from error
            # A return at the very end may be the first half of a Windows line end.
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1 if following else len(data)
            block, rest, data = data[:end], data[end:], following
            first, line = line, line + _count_lines(block)
            if len(rest) > limits.MAX_LINE_BYTES + 1:
                raise _too_long(url, line)
            if block:
                yield first, block


def _as_utf8(block: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """Also says whether some bytes made no sense.

    UTF-8 goes first even when a code page is set: a workspace remembers its settings, and the
    next file may come from another program.
    """
    if block.isascii():
        return block, False
    for name in filter(None, ("utf-8", encoding)):
        try:
            return block.decode(name).encode(), False
        except UnicodeError:
            continue
    return block.decode(encoding or "utf-8", "replace").encode(errors="replace"), True


def read_lines(url: str, part: Part, encoding: str | None) -> Generator[Lines, None, None]:
    with closing(_blocks(url, part)) as blocks:
        for first, block in blocks:
            data, undecodable = _as_utf8(block.removeprefix(codecs.BOM_UTF8), encoding)
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            whole = pa.array([data.removesuffix(b"\n")], pa.binary()).view(pa.string())
            text = pc.split_pattern(whole, "\n").flatten()
            too_long = mask(pc.greater(pc.binary_length(text), limits.MAX_LINE_BYTES))
            if too_long.any():
                raise _too_long(url, first + int(too_long.argmax()))
            lines = Lines(text, np.arange(first, first + len(text)), undecodable)
            for shard in lines.shards(limits.CHUNK_ROWS):
                if len(shard.text) > limits.MAX_BLANK_LINES and not len(shard.filled().text):
                    raise VistaError(
                        f"{url}, line {shard.numbers[0]}: more than the limit of "
                        f"{limits.MAX_BLANK_LINES:,} blank lines in a row."
                    )
                yield shard


def head(url: str, encoding: str | None) -> Head:
    with closing(read_lines(url, Part(sample=True), encoding)) as shards:
        for shard in shards:
            text, numbers, _ = shard.filled()
            if len(text):
                return list(zip(numbers[:5000].tolist(), text[:5000].to_pylist(), strict=True))
    return []


def plan_parts(file: LogFile, *, quoted: bool) -> list[Part]:
    """Cut a big plain file between rows. One pass counts its lines and finds the safe places."""
    whole = [Part()]
    if file.size <= limits.SPLIT_BYTES:
        return whole
    with Location(file.url).open(seeks=True) as stream:
        magic = stream.read(16)
    if magic.startswith(tuple(_DECOMPRESSORS)) or _wide_encoding(magic):
        return whole
    parts: list[Part] = []
    start, end, start_line, recent = 0, 0, 1, b""
    for line, block in _blocks(file.url, Part()):
        if end - start >= limits.SPLIT_BYTES and not (quoted and _may_be_in_quotes(recent)):
            parts.append(Part(start, end, start_line))
            start, start_line = end, line
        end += len(block)
        # Twice the limit on a row, whose Windows line ends count as one byte each.
        recent = (recent + block[-2 * limits.MAX_LINE_BYTES :])[-2 * limits.MAX_LINE_BYTES :]
    return [*parts, Part(start, None, start_line)]


def _may_be_in_quotes(recent: bytes) -> bool:
    """A row that goes on past a line end has begun with a line of an odd number of quotes."""
    if b'"' not in recent:
        return False
    lines = pc.split_pattern(pa.array([recent.replace(b"\r", b"\n")]), b"\n").flatten()
    # The first line is only the end of one, unless the file starts with it.
    partial = len(recent) == 2 * limits.MAX_LINE_BYTES
    return bool((pc.count_substring(lines[int(partial) :], b'"').to_numpy() % 2).any())
