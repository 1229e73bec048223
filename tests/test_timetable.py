from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vista.errors import VistaError
from vista.timetable import Timetable, stamp


@pytest.mark.parametrize(
    ("text", "latest", "following"),
    [
        ("2h", "2024-03-05T12:00:00Z", "2024-03-05T14:00:00Z"),
        ("1h30m", "2024-03-05T13:30:00Z", "2024-03-05T15:00:00Z"),
        ("15 3 * * *", "2024-03-05T03:15:00Z", "2024-03-06T03:15:00Z"),
        ("@daily", "2024-03-05T00:00:00Z", "2024-03-06T00:00:00Z"),
    ],
)
def test_rounds_fall_on_the_clock_in_utc(text, latest, following):
    now, timetable = (
        datetime.fromisoformat("2024-03-05T13:47:11Z").timestamp(),
        Timetable.parse(text),
    )
    assert (stamp(timetable.latest(now)), stamp(timetable.after(now))) == (latest, following)


@given(st.floats(1e9, 2e9))
def test_two_hours_and_its_cron_expression_agree(now):
    period, cron = Timetable.parse("2h"), Timetable.parse("0 */2 * * *")
    for moment in (now, period.latest(now)):
        assert period.latest(moment) == cron.latest(moment) <= moment
        assert period.after(moment) == cron.after(moment) > moment


@pytest.mark.parametrize("text", ["2", "0h", "soon", "* * *", "0 0 30 2 *", ""])
def test_a_schedule_that_cannot_run_is_refused(text):
    with pytest.raises(VistaError):
        Timetable.parse(text)
