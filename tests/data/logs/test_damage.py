"""Whatever happens to a file, it is read or refused, and its other rows are unharmed."""

import json
from contextlib import suppress

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.data.logs.reading import T
from vista.errors import VistaError

COLUMNS = ["user_id", "item_id", "timestamp", "rating", "category", "price"]
ROWS = [[f"u{n}", n, T + n, n % 5 + 1, "a|b", 0.5] for n in range(70)]
FILES = {
    "csv": [",".join(map(str, row)).encode() for row in [COLUMNS, *ROWS]],
    "dat": ["::".join(map(str, row)).encode() for row in [COLUMNS, *ROWS]],
    "json": [json.dumps(dict(zip(COLUMNS, row, strict=True))).encode() for row in ROWS],
}
FEATURES = {"item_features": ["category", "price"]}
# With nothing left to infer, one odd row cannot raise a question about the whole file.
STATED = FEATURES | {
    "user": "user_id",
    "item": "item_id",
    "time": "timestamp",
    "tasks": ["rating"],
    "rating_threshold": 4,
    "kinds": {"price": "numeric"},
}
NOISE = st.lists(
    st.sampled_from([*(bytes([b]) for b in b'",;:|\n\r\t\0\xff\x1f {}[]\\-.e9'), b"\xef\xbb\xbf"]),
    max_size=6,
).map(b"".join)
quick = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@quick
@given(st.sampled_from(list(FILES)), st.integers(0, 200), st.integers(0, 200), NOISE)
def test_a_damaged_start_never_crashes(load, kind, at, cut, noise):
    content = b"\n".join(FILES[kind][:3])
    with suppress(VistaError):
        load((content[:at] + noise + content[at:])[: len(content) - cut // 2], **FEATURES)


@quick
@given(st.sampled_from(list(FILES)), st.integers(0, 110), NOISE)
def test_a_damaged_row_is_accounted_for_and_harms_no_other(load, kind, at, noise):
    lines = list(FILES[kind])
    lines[-30] = lines[-30][:at] + noise + lines[-30][at:]
    result = load(b"\n".join(lines), **STATED)
    users = [row[0] for row in ROWS]
    assert (result["user_id"][:40], result["user_id"][-29:]) == (users[:40], users[-29:])
    assert len(result.rows) + len(result.rejects) >= len(ROWS)
