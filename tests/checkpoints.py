"""Checkpoints as one pickle. PyTorch's own take half of a tiny run, a tensor at a time."""

import pickle
from concurrent.futures import Future
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch.utils._pytree import tree_leaves

from vista.platform.train import state as module

REAL = {(module, "save_in_background"): module.save_in_background, (dcp, "load"): dcp.load}


def _save(state, url, group):
    if group or "://" in url:  # Sharded tables, or S3.
        return REAL[module, "save_in_background"](state, url, group)
    arrays = [each.detach().numpy() for each in tree_leaves(state)]
    Path(url).mkdir(parents=True)
    Path(url, "pickle").write_bytes(pickle.dumps(arrays))
    (saved := Future()).set_result(None)
    return saved


def _load(state, checkpoint_id):
    if not (file := Path(checkpoint_id, "pickle")).is_file():
        REAL[dcp, "load"](state, checkpoint_id=checkpoint_id)
        return
    for own, array in zip(tree_leaves(state), pickle.loads(file.read_bytes()), strict=True):
        own.detach().copy_(torch.from_numpy(array))


PICKLED = dict(zip(REAL, (_save, _load), strict=True))


def use(kind, patch):
    for (owner, name), function in kind.items():
        patch.setattr(owner, name, function)
