"""`vista forget` beside training."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import Lines, events_by_user, launch_here, until
from vista.platform.admin.forget import forget
from vista.platform.train.step import train
from vista.store.prepared.dataset import Dataset
from vista.store.removal.exclusion import reading_histories, rewriting_histories
from vista.store.versioning.lease import Claimed

BRIEF = ["summarize.lease_seconds=5", "train.max_steps=1", "train.refit=false"]


def has(workspace, user):
    return user in events_by_user(Dataset.open(workspace.current("data")))


def test_forget_waits_for_a_training_run_and_lets_refreshes_go_on(
    quick, brief_validation, copy, monkeypatch
):
    config, said, forgetting = copy.config(None, BRIEF), Lines(), []

    def launch(*arguments):
        forgetting.append(pool.submit(forget, ["0"], copy, config, said))
        until(lambda: said.text)
        launch_here(*arguments)
        assert has(copy, "0")
        assert copy.pointer("snapshots").holder is None

    monkeypatch.setattr("vista.platform.train.launch.launch", launch)
    with ThreadPoolExecutor(1) as pool:
        train(copy, config)
        forgetting[0].result()
    assert said.text.startswith("Waiting for `vista train`")
    assert not has(copy, "0")


@pytest.fixture
def bare(workspace):
    with workspace.draft("data"):
        return workspace


def test_training_waits_for_a_forget_that_has_begun(bare):
    said = Lines()

    def read():
        with reading_histories(bare, 5, said):
            pass

    with ThreadPoolExecutor(1) as pool, rewriting_histories(bare, 5, Lines()):
        reading = pool.submit(read)
        until(lambda: "Waiting for `vista forget`" in said.text)
        assert not reading.done()
    reading.result()


def test_a_killed_run_holds_forget_up_only_until_its_claim_lapses(bare):
    claim = Claimed(expires=time.time() + 0.3)
    claim.write(bare.root / "claims" / "train.killed.json")
    with rewriting_histories(bare, 1, Lines()):
        assert time.time() >= claim.expires
