"""A step on a simulated device: the CPU, with every tensor taken to be on a GPU."""

from itertools import islice

import numpy as np
import pyarrow as pa
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.local import local_trainer
from tests.support import RICH, SMALL, prepared, rich_log
from vista.data.histories import Packed
from vista.data.tensors import tensor, to_rows
from vista.store.models.manifests import Position

GPU = torch.device("cuda")


class Transfers(TorchFunctionMode):
    """Notes the copies that would block the host, and the reads that would wait for the device."""

    def __init__(self, on_host):
        super().__init__()
        self.on_host = on_host
        self.copies, self.syncs, self.fetched = [], [], {}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        result = function(*args, **kwargs)
        given = [*args[1:], *kwargs.values()]
        moves = name == "to" and any(isinstance(each, str | torch.device) for each in given)
        if name == "cpu" or (moves and "cpu" in given):
            if not kwargs.get("non_blocking"):
                self.syncs.append(name)
            # Reading it waits, unless something else has waited since the copy began.
            self.fetched[id(result)] = result, len(self.syncs) - (not kwargs.get("non_blocking"))
        elif name in ("tolist", "numpy") and not any(args[0] is each for each in self.on_host):
            if self.fetched.get(id(args[0]), (None, len(self.syncs)))[1] == len(self.syncs):
                self.syncs.append(name)
        elif name in ("tensor", "as_tensor", "new_tensor") or (
            moves and not kwargs.get("non_blocking")
        ):
            self.copies.append(name)
        elif name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else [args[1]]
            self.copies += [name for each in index if isinstance(each, list | np.ndarray)]
        return result


class Counts(TorchDispatchMode):
    """Notes the operators whose result, or its shape, the host must read from the device."""

    def __init__(self, syncs):
        super().__init__()
        self.syncs = syncs

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, kwargs = operator.__name__, kwargs or {}
        if name.startswith(("index.", "index_put")):
            reads = any(each is not None and each.dtype == torch.bool for each in args[1])
        else:
            tags = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
            reads = tags & set(operator.tags) and kwargs.get("output_size") is None
        if reads:
            self.syncs.append(name)
        return operator(*args, **kwargs)


@pytest.mark.parametrize("kind", ["labels", "positives only", "qla"])
def test_a_step_blocks_on_no_copy_waits_once_and_learns_what_the_cpu_does(
    here, workspace, monkeypatch, kind
):
    table, settings = rich_log()[:3000], [*RICH, *SMALL, "model.dropout=0", "model.ranker_layers=2"]
    if kind == "positives only":
        table, settings = table.drop_columns(["label", "like"]), settings[1:]
    prepared(workspace, table, *settings, *["model.attention=qla"] * (kind == "qla"))
    with (
        local_trainer(workspace, workspace.config()) as plain,
        local_trainer(workspace, workspace.config()) as simulated,
    ):
        steps = list(islice(plain.feed.epoch(Position()), 4))
        noted = Transfers(vars(simulated.prior).values() if simulated.prior else ())
        for step in steps:
            plain._learn(step, 1)
        monkeypatch.setattr(Tensor, "is_cpu", property(lambda _: False), raising=False)
        with noted, Counts(noted.syncs):
            for step in steps:
                simulated._learn(step, 1)
    assert noted.copies == []
    assert len(noted.syncs) <= len(steps), noted.syncs
    torch.testing.assert_close(simulated.weights.buffer, plain.weights.buffer, atol=1e-4, rtol=1e-3)


class Uploads(TorchFunctionMode):
    """Stands in for CUDA, where a copy blocks unless it is `non_blocking` from pinned memory."""

    def __init__(self):
        super().__init__()
        self.pinned, self.blocked = [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name == "pin_memory":
            self.pinned.append(args[0].clone())
            return self.pinned[-1]
        if name == "to" and GPU in args[1:]:
            pinned = any(args[0] is each for each in self.pinned)
            self.blocked.append(not (pinned and kwargs.get("non_blocking")))
            return args[0].clone()
        return function(*args, **kwargs)


def test_no_column_of_a_batch_blocks_on_its_way_to_a_gpu():
    columns = {"item": np.arange(5), "gap": pa.array([0.5] * 5).to_numpy()}  # One is read-only.
    with Uploads() as uploads:
        rows = to_rows(Packed(columns, np.array([0, 2, 5])), GPU)
    assert uploads.blocked == [False] * 3
    np.testing.assert_equal({name: each.numpy() for name, each in rows.columns.items()}, columns)
    assert rows.offsets.tolist() == [0, 2, 5]


@pytest.mark.parametrize(("megabytes", "device"), [(1, torch.device("cpu")), (200, GPU)])
def test_nothing_is_pinned_for_the_cpu_or_for_a_whole_table(megabytes, device):
    with Uploads() as uploads:
        tensor(np.zeros(megabytes << 20, np.int8), device)
    assert uploads.pinned == []
