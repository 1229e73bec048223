"""`vista export`, read by the manual's own program in a process that has no VISTA."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import vista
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


def assert_same_scores(workspace, folder, items, time, context=None, encoded=None):
    export(workspace, str(folder))
    users, snapshot = ["3", "nobody"], workspace.current("snapshots").path
    calls = [[str(folder), snapshot, user, items, time * 10**6, encoded or {}] for user in users]
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM + MAIN, json.dumps(calls)])
    ranker = vista.Ranker(workspace.root.path)
    for user, outputs in zip(users, json.loads(printed), strict=True):
        scores = ranker.score(user, items, timestamp=time, context=context)["scores"]
        expected = np.transpose(list(scores.values()))
        assert 1 / (1 + np.exp(-np.array(outputs))) == pytest.approx(expected, abs=1e-5)
        assert np.ptp(expected[:, 0]) > 0.01
    return json.loads((folder / "ranker.json").read_text())


def test_exported_files_score_as_the_ranker_does(trained, tmp_path):
    items = [*map(str, range(40)), "new"]
    assert_same_scores(trained, tmp_path / "out", items, END + 999, {"tab": 0}, {"feature:tab": 1})
    with pytest.raises(VistaError, match="is not empty"):
        export(trained, str(tmp_path / "out"))


@pytest.mark.filterwarnings("ignore:Its lists")
@pytest.mark.parametrize("news", [False, True])
def test_so_do_neighbours_windows_and_short_lived_items(quick, tmp_path, news):
    rng, step = np.random.default_rng(0), np.arange(6000)
    log = {"user_id": step % 60, "timestamp": END + 240 * step}
    if news:
        log |= {"item_id": step // 15 + rng.integers(0, 8, 6000), "label": rng.random(6000) < 0.3}
    else:
        log["item_id"] = (step % 60 * 7 + rng.integers(1, 3, (100, 60)).cumsum(0).ravel()) % 400
    settings = {"train.max_steps": 20, "model.count_windows": [4, 16], "model.dim": 16}
    vista.run(write(tmp_path / "log.parquet", log), tmp_path / "ws", settings=settings)
    items, time = list(map(str, range(150, 400, 2))), END + 240 * 6010
    about = assert_same_scores(Workspace.at(tmp_path / "ws"), tmp_path / "out", items, time)
    assert (
        "lifetime" in about["statistics"]["trends"] if news else any(about["neighbours"].values())
    )


def test_a_model_that_reads_raw_events_is_refused(tmp_path):
    (sample,) = (ROOT / "tests/released/0.1.0").glob("**/snapshots")
    with pytest.raises(VistaError, match=r"cannot be exported.*Train again"):
        export(Workspace.at(sample.parent), str(tmp_path / "out"))
    assert not (tmp_path / "out").exists()
