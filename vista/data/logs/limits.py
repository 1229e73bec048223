"""The limits on input, as docs/logs.md states them, and the sizes that work is done in."""

MAX_LINE_BYTES = 1 << 20
MAX_ID_BYTES = 512
MAX_NESTING = 32
MAX_VALUES = 64
MAX_COLUMNS = 10_000

CHUNK_ROWS = 1 << 20
CHUNK_BYTES = 64 << 20
BLOCK_BYTES = 8 << 20
SPLIT_ROWS = 2 << 20
SPLIT_BYTES = 64 << 20
SAMPLE_ROWS = 50_000
SAMPLE_BYTES = 2 << 20
SAMPLE_FILES = 8
