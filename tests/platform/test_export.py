"""`vista export`, read by the manual's own program in a process that has no VISTA."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import vista
from tests.released.record import NOW
from tests.support import END, write
from vista.errors import VistaError
from vista.platform.scoring.export import export
from vista.store.versioning.workspace import Workspace

ROOT = Path(__file__).parents[2]
(PROGRAM,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/export.md").read_text(), re.S)
MAIN = """
import sys
print(json.dumps([score(*each).tolist() for each in json.loads(sys.argv[1])]))
assert not {"vista", "torch"} & set(sys.modules)
"""


def assert_same_scores(workspace, folder, items, time, context=None, encoded=None, program=PROGRAM):
    export(workspace, str(folder))
    users, snapshot = ["3", "nobody"], workspace.current("snapshots").path
    stamp = time * 10**6 if json.loads((folder / "ranker.json").read_text())["clock"] else time
    calls = [[str(folder), snapshot, user, items, stamp, encoded or {}] for user in users]
    printed = subprocess.check_output([sys.executable, "-c", program + MAIN, json.dumps(calls)])
    ranker = vista.Ranker(workspace.root.path)
    for user, outputs in zip(users, json.loads(printed), strict=True):
        scores = ranker.score(user, items, timestamp=time, context=context)["scores"]
        expected = np.transpose(list(scores.values()))
        assert 1 / (1 + np.exp(-np.array(outputs))) == pytest.approx(expected, abs=1e-4)
        assert np.ptp(expected[:, 0]) > 0.01


def test_exported_files_score_as_the_ranker_does(trained, tmp_path):
    items = [*map(str, range(40)), "new"]
    assert_same_scores(trained, tmp_path / "out", items, END + 999, {"tab": 0}, {"feature:tab": 1})
    with pytest.raises(VistaError, match="is not empty"):
        export(trained, str(tmp_path / "out"))


@pytest.mark.filterwarnings("ignore:Its lists")
@pytest.mark.parametrize("clock", [False, True])
def test_so_do_those_of_a_log_without_labels(quick, brief_validation, tmp_path, clock):
    rng, step = np.random.default_rng(0), np.arange(6000)
    item = (step % 60 * 7 + rng.integers(1, 3, (100, 60)).cumsum(0).ravel()) % 400
    times = END + 240 * step if clock else step // 60
    log = {"user_id": step % 60, "item_id": item, "timestamp": times}
    settings = {"train.max_steps": 20, "model.dim": 16}
    vista.run(write(tmp_path / "log.parquet", log), tmp_path / "ws", settings=settings)
    items, time = list(map(str, range(0, 400, 3))), int(times[-1]) + (-9000 if clock else 1)
    assert_same_scores(Workspace.at(tmp_path / "ws"), tmp_path / "out", items, time)


@pytest.mark.parametrize("name", ["repeats", "news"])
def test_a_program_written_for_the_export_of_0_2_0_still_reads_it(tmp_path, name):
    workspace = Workspace.at(ROOT / "tests/released/0.2.0-regimes" / name)
    items = vista.Ranker(workspace.root.path).recommend(3, top_k=30, seen="allow")["item_ids"]
    program = (ROOT / "tests/released/port_of_0_2_0.txt").read_text()
    assert_same_scores(workspace, tmp_path / "out", items, NOW, program=program)


def test_a_model_that_reads_raw_events_is_refused(tmp_path):
    (sample,) = (ROOT / "tests/released/0.1.0").glob("**/snapshots")
    with pytest.raises(VistaError, match=r"cannot be exported.*Train again"):
        export(Workspace.at(sample.parent), str(tmp_path / "out"))
    assert not (tmp_path / "out").exists()
