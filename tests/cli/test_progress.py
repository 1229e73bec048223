import sys
from types import SimpleNamespace

import pytest

import vista
from tests.support import log, rich_log, until
from vista.cli import common
from vista.progress import Pace


def test_the_time_left_is_that_of_the_present_pass():
    now = [0]
    pace = Pace(200, lambda: now[0])
    for now[0], done in ((30, 0), (40, 50)):
        pace.advance(done, "epoch 1")
    assert str(pace) == "0:00:40 so far, epoch 1, 25%, about 0:00:30 left"
    now[0] = 50
    assert str(pace).endswith("about 0:00:20 left")
    now[0] = 100
    assert str(pace).endswith("25%")
    for now[0], done in ((100, 20), (160, 110)):
        pace.advance(done, "epoch 2")
    assert str(pace) == "0:02:40 so far, epoch 2, 55%, about 0:01:00 left"


def test_a_log_that_is_no_terminal_gets_lines_of_progress(capsys, monkeypatch):
    monkeypatch.setattr(common, "LINE_SECONDS", 0.01)
    with common.Terminal().bar("Training", 4) as advance:
        advance(1, "[epoch] 1")
        until(lambda: "so far, [epoch] 1, 25%" in capsys.readouterr().err, 10)


def test_a_narrow_terminal_cuts_no_figure_short(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    common.print_table(["task"], ["AUC", "NE", "bytes/user"], [["click", 0.93456, None, "12,345"]])
    assert capsys.readouterr().out.split()[4:] == ["click", "0.9346", "-", "12,345"]


@pytest.fixture
def notebook(monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))


def on_screen(output):
    """The lines that are left, once each carriage return has been written over."""
    lines = []
    for line in output.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_a_notebook_gets_the_lines_and_bars_that_leave_nothing(notebook, here, tmp_path, capsys):
    vista.prepare([log(300), log(300)], tmp_path)
    output = capsys.readouterr().out
    assert "Reading: 0:00:00 so far" in output
    lines = on_screen(output)
    assert "Skipped DataFrame 2: already read." in lines
    assert lines[-2].startswith("Prepared 300 events")
    assert not [line for line in lines if "so far" in line or str(tmp_path) in line]


def test_warnings_stay_warnings_in_a_notebook(notebook, trained, capsys):
    with pytest.warns(UserWarning, match="no later than"):
        vista.score(rich_log()[:20], trained.root.url)
    assert on_screen(capsys.readouterr().out) == ["Scored 20 rows into a table.", ""]


def test_a_script_gets_no_lines(here, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: None))
    vista.prepare(log(300), tmp_path)
    assert capsys.readouterr() == ("", "")
