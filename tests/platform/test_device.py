"""A step on a simulated device: the CPU, with every tensor taken to be on a GPU."""

from itertools import islice

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.local import local_trainer
from tests.support import RICH, SMALL, prepared, rich_log
from vista.data.tensors import tensor
from vista.store.models.manifests import Position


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


def test_a_batch_goes_to_a_gpu_from_pinned_memory(monkeypatch):
    monkeypatch.setattr(Tensor, "pin_memory", lambda host: host + 1, raising=False)
    monkeypatch.setattr(Tensor, "to", lambda host, device, non_blocking: host, raising=False)
    assert tensor(np.zeros(1), torch.device("cuda")).item() == 1
    assert tensor(np.zeros(1), torch.device("cpu")).item() == 0
