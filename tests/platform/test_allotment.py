"""What a step gets of a cluster. The nodes, the autoscaler and the GPUs are simulated."""

import pytest
import ray
import torch

from tests.support import Lines, until
from vista.errors import VistaError
from vista.platform.cluster import allotment, connect
from vista.platform.cluster.allotment import Allotment, Node, allot
from vista.platform.cluster.gpu import gpu_problem
from vista.platform.train.torchrec_check import torchrec_problem

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device\nFor debugging"


class Simulated(Lines):
    """A head without CPUs. Its autoscaler adds `spare` nodes while the demand is not met."""

    def __init__(self):
        super().__init__()
        self.nodes, self.spare, self.problem = [], [], None
        self.add(0, 0)

    def add(self, cpus, gpus, busy_cpus=0, busy_gpus=0):
        free = {"CPU": cpus - busy_cpus, "GPU": gpus - busy_gpus}
        self.nodes.append(Node(str(len(self.nodes)), "node", {"CPU": cpus, "GPU": gpus}, free))

    def grow(self, resource, sizes):
        def free():
            return sum(node.free[resource] for node in self.nodes)

        while self.spare and free() < sum(sizes):
            self.add(*self.spare.pop())
        return free() >= sizes[0]


@pytest.fixture
def nodes(monkeypatch):
    simulated = Simulated()
    monkeypatch.delenv(connect.EMBEDDED, raising=False)
    replaced = {
        "current_progress": lambda: simulated,
        "_survey": lambda: simulated.nodes,
        "_grow": simulated.grow,
        "_try_gpus": lambda ids: [simulated.problem] * len(ids),
        "_problems": {},
        "_RELEASE_SECONDS": 0,
    }
    for name, value in replaced.items():
        monkeypatch.setattr(allotment, name, value)
    return simulated


def test_one_busy_gpu_of_eight_leaves_seven_workers_or_a_wait_that_is_told(nodes):
    nodes.add(32, 8, busy_cpus=11, busy_gpus=1)
    assert allot("train", "auto", None, without_gpus=1) == Allotment(7, 3, 1)
    assert nodes.text == "Using the 7 free GPU(s) of the cluster's 8.\n"
    assert allot("train", "auto", 8, without_gpus=1) == Allotment(8, 4, 1)
    assert nodes.text.endswith("Waiting for GPUs: train needs 8, and 7 of 8 are free.\n")


@pytest.mark.parametrize(("workers", "expected"), [(None, 4), (8, 8)])
def test_a_cluster_at_zero_is_asked_for_gpus(nodes, workers, expected):
    nodes.spare = [(24, 4)] * 3
    assert allot("train", "cuda", workers, without_gpus=1) == Allotment(expected, 6, 1)
    assert nodes.text.startswith("Waiting for the cluster to add nodes")


def test_a_cluster_at_zero_is_asked_for_a_cpu_for_each_bucket(nodes):
    nodes.spare = [(8, 0)] * 3
    assert allot("summarize", "auto", None, without_gpus=64) == Allotment(24, 1, 0)
    assert "summarize.device=cuda" in nodes.text


def test_a_cluster_that_does_not_grow_is_refused(nodes, monkeypatch):
    with pytest.raises(VistaError, match="no CPUs, and added none in 15 minutes"):
        allot("train", "auto", None, without_gpus=1)
    nodes.add(8, 2)
    with pytest.raises(
        VistaError, match=r"3 workers and the cluster has 2 GPUs, and it did not add"
    ):
        allot("train", "auto", 3, without_gpus=1)
    monkeypatch.setenv(connect.EMBEDDED, "1")
    with pytest.raises(VistaError, match=r"has 2 GPUs\. Ask for fewer"):
        allot("train", "auto", 3, without_gpus=1)


@pytest.mark.parametrize("workers", [1, 2, 3, 5, 9, 40])
def test_workers_on_cpus_fit_into_what_each_node_has_free(nodes, workers):
    nodes.add(8, 0, busy_cpus=7)
    nodes.add(4, 0, busy_cpus=1)
    share = allot("train", "auto", workers, without_gpus=1)
    assert sum(100 * free // round(100 * share.cpus) for free in (1, 3)) >= share.workers == workers
    assert (share.cpus >= 1, nodes.text) == (workers <= 4, "")


def test_a_gpu_that_torch_cannot_use_gives_one_line_or_an_error(nodes):
    nodes.add(4, 1)
    nodes.problem = "The driver is too old."
    assert allot("train", "auto", None, without_gpus=1) == Allotment(1, 4, 0)
    assert nodes.text == f"Using CPUs, since PyTorch cannot use the GPU on node: {nodes.problem}\n"
    with pytest.raises(VistaError, match=r"train\.device is cuda, but .* too old"):
        allot("train", "cuda", None, without_gpus=1)


def fail(*_, **__):
    raise RuntimeError(NO_KERNEL)


def test_the_probe_runs_an_op_and_says_what_torch_needs(monkeypatch):
    ones = torch.ones
    monkeypatch.setattr(torch, "ones", lambda *shape, device: ones(*shape))
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80"])
    assert gpu_problem() is None
    monkeypatch.setattr(torch.Tensor, "__matmul__", fail)
    assert gpu_problem().endswith(
        "needs a driver for CUDA 13.0, and a card that runs sm_75, sm_80."
    )
    assert "\n" not in gpu_problem()


def test_tables_are_not_sharded_where_fbgemm_has_no_kernels(monkeypatch):
    assert torchrec_problem("cpu") is None
    ones = torch.ones
    monkeypatch.setattr(torch, "ones", lambda *shape, dtype, device: ones(*shape, dtype=dtype))
    monkeypatch.setattr("fbgemm_gpu.__variant__", "cuda")
    assert torchrec_problem("cuda") is None
    monkeypatch.setattr(torch.ops.fbgemm, "asynchronous_complete_cumsum", fail)
    assert "no kernel image" in torchrec_problem("cuda")


def test_a_real_cluster_sees_the_demand_and_is_left_without_it(ray_cluster, monkeypatch):
    assert allotment._grow("CPU", [1])
    monkeypatch.setattr(allotment, "GROWTH_SECONDS", 0.2)
    monkeypatch.delenv(connect.EMBEDDED)
    with connect.cluster(said := Lines()), pytest.raises(VistaError, match="did not add"):
        allot("train", "cuda", 99, without_gpus=1)
    assert said.text.startswith("Waiting for the cluster")
    groups = ray.util.placement_group_table
    (ours,) = (name for name, group in groups().items() if len(group["bundles"]) == 99)
    until(lambda: groups()[ours]["state"] == "REMOVED")


@pytest.mark.parametrize(("cpus", "taken"), [(1, 1), (4, 3), (16, 8)])
def test_scheduled_training_leaves_a_cpu_for_the_refreshes(nodes, cpus, taken):
    nodes.add(cpus, 0)
    assert allotment.leaving_a_cpu(allot("train", "cpu", None, without_gpus=1)).cpus == taken
