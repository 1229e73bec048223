"""The command that measures the manual's figures."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import psutil
import pytest

from benchmarks.figures import Figures, begin_or_resume
from benchmarks.pages.markdown import number, verdict
from benchmarks.pages.write import PAGES, with_tables
from benchmarks.quality.metrics import estimate, lead
from benchmarks.runner import Run, results_of
from tests.support import until
from vista.errors import VistaError


def mean_of(values):
    return estimate(lambda rows: values[rows].mean(), np.arange(len(values)))


def test_the_interval_of_a_lead_holds_the_true_one_nineteen_times_in_twenty():
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        shared, own = 5 * rng.normal(size=500), rng.normal(size=500)
        difference, margin = lead(mean_of(shared + own + 0.3), mean_of(shared))
        covered.append(abs(difference - 0.3) <= margin)
        assert margin < 0.2  # What the two systems share does not widen it.
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(("shift", "word"), [(0.5, "ahead"), (0.01, "tie"), (-0.5, "behind")])
def test_a_verdict_is_against_the_best_peer(shift, word):
    noise = np.random.default_rng(0).normal(size=500)
    peers = mean_of(np.full(500, -9.0)), mean_of(np.zeros(500))
    assert verdict(mean_of(noise - noise.mean() + shift), peers).startswith(word)


def test_numbers_keep_their_significant_digits():
    assert [number(each, 2) for each in (0.0996, 0.47, 9.96, 1283)] == [
        "0.10",
        "0.47",
        "10",
        "1,300",
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_tables_are_those_of_the_results(page):
    assert "<!-- end -->" in (text := page.read_text())
    assert with_tables(text, Figures.read()) == text


def test_figures_are_resumed_only_on_the_code_that_they_are_of(tmp_path):
    def commit(name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
        for words in (["init"], ["add", name], ["commit", "-m", name]):
            subprocess.run([*git, *words], cwd=tmp_path, check=True, capture_output=True)

    begin = partial(begin_or_resume, file=(file := tmp_path / "figures.json"), root=tmp_path)
    commit("vista/model.py")
    Figures(commit=begin(False).commit, results={"done": {}}).write(file)
    commit("docs/page.md")
    assert list(begin(False).results) == ["done"]
    commit("vista/other.py")
    with pytest.raises(VistaError, match=r"vista/other\.py differs"):
        begin(False)
    assert begin(True).results == {}
    (tmp_path / "vista/model.py").write_text("not committed")
    with pytest.raises(VistaError, match=r"vista/model\.py differs"):
        begin(True)


def cores_of_a_command():
    code = "import os; print(os.sched_getaffinity(0))"
    return {"cores": subprocess.check_output([sys.executable, "-c", code], text=True)}


def test_a_failed_run_loses_no_other_and_stopping_ends_the_commands_that_runs_began(tmp_path):
    sleeper = [sys.executable, "-c", "import time; time.sleep(600)", str(tmp_path)]
    runs = [Run("endless", partial(subprocess.run, sleeper)), Run("bad", partial(int, "x"))]
    runs += [Run("good", cores_of_a_command)]
    results = results_of(runs, [core := max(os.sched_getaffinity(0))] * 3)
    found = {run.name: result for run, result in (next(results), next(results))}
    assert (found["bad"], found["good"]["cores"]) == (None, f"{{{core}}}\n")

    def descendants():
        return psutil.Process().children(recursive=True)

    (command,) = until(lambda: [each for each in descendants() if _words(each) == sleeper])
    results.close()
    assert not command.is_running()


def _words(process):
    try:
        return process.cmdline()
    except psutil.NoSuchProcess:
        return []
