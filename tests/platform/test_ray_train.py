"""What Ray Train is told, and what is left to it."""

import json
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import pytest

from tests.faults.states import ray_workers, steps_done
from tests.support import SMALL, Lines, log, prepared
from vista.errors import VistaError
from vista.platform.train.step import train
from vista.store.models.manifests import RAY_TRAIN, ModelManifest

pytestmark = pytest.mark.usefixtures("ray_cluster")


def test_rays_own_result_has_the_metrics_and_the_checkpoint(trained):
    from ray.train import Result

    model = trained.current("models")
    result = Result.from_path((trained.current("runs") / RAY_TRAIN).path)
    manifest = ModelManifest.read(model)
    assert result.metrics["steps"] == manifest.steps
    assert result.metrics["like/auc"] == manifest.metrics["like"].auc
    assert result.metrics["label/ndcg"] == manifest.metrics["label"].flat()["ndcg"]
    with result.checkpoint.as_directory() as folder:
        assert json.loads(Path(folder, "pointer.json").read_text()) == {"uri": model.url}


@pytest.mark.slow
def test_an_error_that_must_come_again_restarts_no_worker(workspace):
    prepared(workspace, log(1500), *SMALL)
    said, settings = Lines(), ["train.workers=1", "train.learning_rate=1e30", "train.retries=3"]
    with pytest.raises(VistaError, match="not finite"):
        train(workspace, workspace.config(None, settings), said)
    assert said.text.count("Training on 1 cpu worker") == 1
    assert workspace.current("models") is None


@pytest.mark.slow
def test_workers_whose_number_was_left_to_us_are_restarted_too(workspace, monkeypatch):
    """As on several GPUs, where Ray Train may then go on with fewer."""
    from vista.platform.train import ray_train

    allot = ray_train.allot
    monkeypatch.setattr("vista.platform.cluster.workers.SMALL_JOB", 0)
    monkeypatch.setattr(
        ray_train,
        "allot",
        lambda *given, **named: replace(allot(*given, **named), workers=2, cpus=1),
    )

    class Killer(Lines):
        killed = False

        def bar(self, *given):
            return nullcontext(self.advance)

        def advance(self, done, note):
            if not self.killed and steps_done(workspace) >= 4:
                self.killed = True
                ray_workers("RayTrainW")[0].kill()

    prepared(workspace, log(20_000), *SMALL)
    settings = ["train.max_steps=40", "train.checkpoint_every=2"]
    assert train(workspace, workspace.config(None, settings), said := Killer())
    assert "Training on 2 cpu worker" in said.text
    assert "worker died. Resuming" in said.text


_NAMED_AS_ON_DEBIAN = """
import socket, psutil, torch.distributed as dist
from vista.platform.cluster.network import bind_gloo

def listening():
    before = set(psutil.Process().net_connections())
    group = dist.new_group(backend="gloo")
    print(*{each.laddr.ip for each in set(psutil.Process().net_connections()) - before})

socket.sethostname("127.0.1.1")
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
listening()
bind_gloo("127.0.0.1")
listening()
"""
_ON_A_NETWORK_OF_ITS_OWN = """
import datetime, fcntl, socket, struct, sys, torch, torch.distributed as dist
from vista.platform.train.ray_train import explained

fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # Brings it up.
store, wait = dist.FileStore(sys.argv[1]), datetime.timedelta(seconds=15)
try:
    dist.init_process_group("gloo", store=store, rank=int(sys.argv[2]), world_size=2, timeout=wait)
    dist.barrier()
except RuntimeError as error:
    print(explained(error))
"""


def in_a_namespace(kind, script, *arguments):
    unshare = ["unshare", "--map-root-user", kind]
    if sys.platform != "linux" or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("It needs Linux's namespaces.")
    command = [*unshare, sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def test_gloo_listens_on_rays_address_and_not_on_what_the_nodes_name_resolves_to(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME")
    output, _ = in_a_namespace("--uts", _NAMED_AS_ON_DEBIAN).communicate()
    assert output.split()[-2:] == ["127.0.1.1", "127.0.0.1"]


@pytest.mark.slow
def test_workers_that_cannot_reach_each_other_are_not_called_dead(tmp_path):
    ranks = [in_a_namespace("--net", _ON_A_NETWORK_OF_ITS_OWN, tmp_path / "s", n) for n in (0, 1)]
    for rank in ranks:
        assert "cannot connect to each other" in rank.communicate()[0]
