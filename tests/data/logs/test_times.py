from datetime import date, datetime, timedelta, timezone

import pyarrow as pa
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.logs.reading import HEADER, T, events, micros
from vista.config.data import DataConfig
from vista.data.logs.times import times
from vista.errors import VistaError

WHEN = micros(2024, 1, 31, 15, 4, 5)
DAY = micros(2024, 1, 31)


def log(*values):
    return HEADER + "\n" + "".join(f'u,i,"{value}"\n' for value in values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1706713445", WHEN),
        ("1706713445.25", WHEN + 250_000),
        ("1706713445001", WHEN + 1000),
        ("1706713445000001", WHEN + 1),
        ("1706713445000001999", WHEN + 1),
        ("2024-01-31T15:04:05", WHEN),
        ("2024-01-31 15:04:05.123456789Z", WHEN + 123_456),
        ("2024-01-31T10:04:05-05:00", WHEN),
        ("2024-01-31 15:04:05 UTC", WHEN),
        ("20240131T203405+0530", WHEN),
        ("2024/1/31 15:04:05", WHEN),
        ("31.01.2024 15:04:05", WHEN),
        ("1/31/2024 3:04:05 PM", WHEN),
        ("1/31/2024 12:00 AM", DAY),
        ("Wed, 31 Jan 2024 15:04:05 GMT", WHEN),
        ("January 31, 2024", DAY),
        ("20240131", DAY),
        ("2024013115", micros(2024, 1, 31, 15)),
        ("20240131150405", WHEN),
    ],
)
def test_usual_spellings_need_no_setting(load, text, expected):
    result = load(log(text))
    assert (result["time"], result.layout.events.clock) == ([expected], True)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (pa.scalar(WHEN * 1000 + 7, pa.timestamp("ns", "Asia/Tokyo")), WHEN),
        (pa.scalar(WHEN // 1000, pa.timestamp("ms")), WHEN),
        (pa.scalar(date(2024, 1, 31)), DAY),
        (pa.scalar(date(1960, 1, 1)), micros(1960, 1, 1)),
        (pa.scalar(1706713445, pa.int32()), WHEN),
        (pa.scalar(1706713445.5), WHEN + 500_000),
        (pa.scalar(20240131), DAY),
    ],
    ids=str,
)
def test_parquet_types(load, value, expected):
    assert load(events(1, timestamp=pa.repeat(value, 1)))["time"] == [expected]


@pytest.mark.parametrize(
    ("text", "time_format", "expected"),
    [
        ("01/02/2024", "day-first", micros(2024, 2, 1)),
        ("01/02/2024", "month-first", micros(2024, 1, 2)),
        ("01/02/24 3pm", "%d/%m/%y %I%p", micros(2024, 2, 1, 15)),
        ("02 26, 2014", "%m %d, %Y", micros(2014, 2, 26)),
        ("45322.6278356", "excel", WHEN),
        ("12.5", "s", 12_500_000),
    ],
)
def test_an_ambiguous_time_names_the_setting_that_reads_it(load, text, time_format, expected):
    with pytest.raises(VistaError, match=r"line 2: cannot read .*data\.time_format"):
        load(log(text))
    assert load(log(text), time_format=time_format)["time"] == [expected]


def test_one_date_settles_the_order_for_the_others(load):
    assert load(log("01/02/2024", "31/01/2024"))["time"] == [micros(2024, 2, 1), DAY]
    with pytest.raises(VistaError, match="day or month first"):
        load(log("01/31/2024", "31/01/2024"))


def test_float32_times_that_have_lost_digits_are_rejected(load):
    result = load(events(3, timestamp=pa.array([1, 2**24 - 1, 2**24 + 1.0], pa.float32())))
    assert (result["time"], result.rejected_lines) == ([1, 2**24 - 1], [3])
    with pytest.raises(VistaError, match="lost digits"):
        load(events(1, timestamp=pa.array([float(T)], pa.float32())))


def test_small_numbers_are_positions(load):
    result = load(log(2, 0, "1.0"))
    assert (result["time"], result.layout.events.clock) == ([2, 0, 1], False)


@pytest.mark.parametrize(
    "bad",
    [
        "2023-02-30",
        "2024-01-31 24:30",
        "31 Foo 2024",
        "17000",
        "0",
        "9" * 30,
        "1e300",
        "0x65000000",
    ],
)
def test_an_impossible_time_is_rejected(load, bad):
    result = load(log(T, bad, T))
    assert (result["time"], result.rejected_lines) == ([T * 10**6] * 2, [3])


@pytest.mark.parametrize(
    "setting", [{"time_format": "seconds"}, {"time_format": "%Y %Q"}, {"encoding": "zip"}]
)
def test_an_unknown_format_is_a_configuration_error(setting):
    with pytest.raises(pydantic.ValidationError):
        DataConfig(**setting)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)),
    st.integers(-14 * 60, 14 * 60),
    st.sampled_from(
        [
            ("auto", "%Y-%m-%dT%H:%M:%S.%f%z"),
            ("auto", "%a, %d %b %Y %I:%M:%S.%f %p %z"),
            ("day-first", "%d.%m.%Y %H:%M:%S,%f %z"),
            ("%B %Y%d %H%M%S.%f%z",) * 2,
        ]
    ),
)
def test_dates_match_the_standard_library(moment, offset, spelling):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=offset)))
    expected = pa.scalar(moment, pa.timestamp("us", "UTC")).value
    values, faults = times(pa.array([moment.strftime(spelling[1])]), spelling[0])
    assert (values.to_pylist(), faults) == ([expected], [])
