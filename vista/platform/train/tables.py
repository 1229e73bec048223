"""Embedding tables in training: the interface, plain replicated tables, and items' priors."""

import importlib
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from vista.data.columns import Array
from vista.data.hashing import combine
from vista.models.runtime import threads
from vista.platform.cluster.world import World
from vista.store.models.weights import Shard

EPSILON = 0.05
"""Adagrad's. Gradients are of the summed loss, so a row's first faint ones barely move it."""

# Most rows of a large table are rare, and must start near the zero that their prior expects. A
# small table starts wide, or tastes, which are products of two embeddings, start at a saddle.
_SMALL_TABLE, _SMALL_SCALE, _LARGE_SCALE = 512, 0.25, 0.01
_CHUNK = 1 << 14


class TrainableTables(Protocol):
    """Every method is collective: all workers call it, with or without ids of their own."""

    def lookup(self, ids: Mapping[str, Tensor], learning_rate: float = 0) -> dict[str, Tensor]:
        """The rows of these distinct ids, `[ids, dim]`, detached.

        The rate is that of the update to come: FBGEMM's kernels take it at the lookup.
        """

    def update(self, gradients: Mapping[str, Tensor]) -> None:
        """One step of row-wise Adagrad on the rows last looked up, summed over the workers."""

    def fill_untrained(self) -> None:
        """Give rows that never had a gradient the unknown id's row, in place of random values."""

    def state(self) -> dict[str, Any]:
        """Weights and accumulators, which a checkpoint reads and restores in place."""

    def shards(self, *, replicas: bool = False) -> Iterator[Shard]:
        """What this worker holds, as views. Without `replicas`, each part is on just one worker."""


def initialize(
    shard: Shard, number: int, shape: tuple[int, int], seed: int, scale: float | None
) -> None:
    """Give table `number` the same first values, however it is cut into shards."""
    rows, width = shard.values.shape
    scale = scale or (_SMALL_SCALE if shape[0] <= _SMALL_TABLE else _LARGE_SCALE)
    for start in range(shard.row - shard.row % _CHUNK, shard.row + rows, _CHUNK):
        generator = torch.Generator().manual_seed(int(combine(seed, number, start)[0]))
        chunk = scale * torch.randn(_CHUNK, shape[1], generator=generator)
        low, high = max(start, shard.row), min(start + _CHUNK, shard.row + rows)
        values = chunk[low - start : high - start, shard.column : shard.column + width]
        shard.values[low - shard.row : high - shard.row].copy_(values)


class Replicated:
    """The fallback where TorchRec cannot load, and the oracle for the sharded tables."""

    def __init__(
        self,
        rows: Mapping[str, int],
        dim: int,
        seed: int,
        device: torch.device,
        world: World,
        scale: float | None = None,
    ) -> None:
        self.world = world
        self.weights = {name: torch.empty(n, dim, device=device) for name, n in rows.items()}
        self.squares = {name: torch.zeros(n, device=device) for name, n in rows.items()}
        self.ids: Mapping[str, Tensor] = {}
        self.learning_rate = 0.0
        for number, (name, values) in enumerate(self.weights.items()):
            initialize(Shard(name, 0, 0, values), number, (len(values), dim), seed, scale)

    def lookup(self, ids: Mapping[str, Tensor], learning_rate: float = 0) -> dict[str, Tensor]:
        self.ids, self.learning_rate = ids, learning_rate
        return {name: self.weights[name].index_select(0, rows) for name, rows in ids.items()}

    def update(self, gradients: Mapping[str, Tensor]) -> None:
        for name, local in gradients.items():
            ids, gradient = self._summed(self.ids[name], local)
            squares = self.squares[name][ids] + gradient.square().mean(1)
            self.squares[name][ids] = squares
            step = gradient * (-self.learning_rate / (squares.sqrt() + EPSILON))[:, None]
            self.weights[name].index_add_(0, ids, step)

    def fill_untrained(self) -> None:
        for name, values in self.weights.items():
            values[self.squares[name] == 0] = values[0].clone()

    def state(self) -> dict[str, Any]:
        return {"weights": self.weights, "squares": self.squares}

    def shards(self, *, replicas: bool = False) -> Iterator[Shard]:
        for name, values in self.weights.items() if self.world.leads or replicas else ():
            yield Shard(name, 0, 0, values, self.squares[name])

    def _summed(self, ids: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        if self.world.size == 1:
            return ids, gradient
        most = ids.new_tensor(len(ids))
        dist.all_reduce(most, dist.ReduceOp.MAX)
        # Padding is a zero gradient for row 0.
        padded = ids.new_zeros(self.world.size, int(most))
        dist.all_gather(list(padded), torch.cat([ids, padded[0, len(ids) :]]))
        distinct = padded.unique()
        total = gradient.new_zeros(len(distinct), gradient.shape[1])
        total[torch.searchsorted(distinct, ids)] = gradient
        return distinct, self.world.sum(total)


def torchrec_problem(device: str) -> str | None:
    """Why TorchRec cannot hold the tables here, if it cannot."""
    muted = logging.root.manager.disable
    logging.disable(logging.ERROR)  # FBGEMM logs, over seven lines, what it then raises.
    try:
        importlib.import_module("vista.platform.train.sharded")
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        return (
            f"TorchRec cannot load ({cause}). For sharding without a GPU, run: "
            "pip uninstall -y fbgemm-gpu && pip install fbgemm-gpu-cpu==1.9.0"
        )
    finally:
        logging.disable(muted)
    if device == "cuda" and importlib.import_module("fbgemm_gpu").__variant__ == "cpu":
        return (
            "FBGEMM is the CPU build. For sharding on GPUs, run: "
            "pip uninstall -y fbgemm-gpu-cpu && pip install fbgemm-gpu==1.9.0"
        )
    try:
        # Its wheel has kernels for fewer cards than PyTorch's, and only a launch shows that.
        lengths = torch.ones(2, dtype=torch.int32, device=device)
        torch.ops.fbgemm.asynchronous_complete_cumsum(lengths).tolist()
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        return (
            f"FBGEMM cannot run on this {device} device ({cause}). For sharding, use a newer card, "
            "or build fbgemm-gpu 1.9.0 for this one."
        )
    return None


_SPARE = 16
_BIAS_PRIOR = 10  # Events' worth of pull toward the overall mean.
_SHRINK = 0.3
"""Of a typical item's norm. An item with far less keeps a shorter vector."""


@dataclass(frozen=True)
class Prior:
    """Where items' embeddings start, and what their penalty pulls them back to.

    Who interacted with an item says much about it, and takes far fewer events to learn than who
    liked it. So items start at their coordinates in the leading singular vectors of users by items.
    """

    items: Tensor
    """Rising rows of the item table. Any other's prior is zero."""
    values: Tensor

    def of(self, items: Array) -> Array:
        known = self.items.numpy()
        at = known.searchsorted(items).clip(max=len(known) - 1)
        return self.values.numpy()[at] * (known[at] == items)[:, None]

    @torch.no_grad()
    def add_to(self, shard: Shard) -> None:
        rows, width = shard.values.shape
        here = (self.items >= shard.row) & (self.items < shard.row + rows)
        values = self.values[here, shard.column : shard.column + width].to(shard.values)
        shard.values.index_add_(0, (self.items[here] - shard.row).to(values.device), values)

    @classmethod
    def fit(
        cls,
        user: Array,
        item: Array,
        dim: int,
        tasks: int,
        scale: float,
        strengths: Array | None = None,
        iterations: int = 8,
    ) -> "Prior":
        """From events' users and items. The first `tasks` dimensions are left to the biases.

        Given the labels' `strengths`, each user has a second row, of residuals. Those hold the
        structure where a feed shows items to users at random.
        """
        pairs, pair = np.unique(user.astype(np.int64) << 32 | item, return_inverse=True)
        user = np.unique(pairs >> 32, return_inverse=True)[1]
        items, item = np.unique(pairs & 0xFFFFFFFF, return_inverse=True)
        weight = (np.bincount(user)[user] * (np.bincount(item)[item] + 3.0)) ** -0.5
        rank = max(min(dim - tasks, len(items), user.max() + 1), 0)
        if strengths is not None:
            residual = np.bincount(pair, strengths - strengths.mean()) / np.bincount(pair)
            for key in (item, user):
                residual -= (np.bincount(key, residual) / (np.bincount(key) + _BIAS_PRIOR))[key]
            weight = np.append(weight, weight * residual / (residual.std() + 1e-12))
            user, item = np.append(user, user + user.max() + 1), np.tile(item, 2)
        x, values = _singular(user, item, weight, rank, iterations)
        if strengths is not None and rank > 2:
            # The first singular value is popularity's, and the last stands for noise.
            x *= (values.clamp(max=values[1]) ** 2 - values[-1] ** 2).sqrt()
            scale /= 2  # These have seen the labels that they will be trained on.
        norms = x.norm(dim=1, keepdim=True)
        x = scale * x / (norms + _SHRINK * norms[item].median() + 1e-12)
        return cls(torch.from_numpy(items), F.pad(x, (dim - x.shape[1], 0)))


def _singular(
    user: Array, item: Array, entries: Array, rank: int, iterations: int
) -> tuple[Tensor, Tensor]:
    """The items' leading singular vectors, and the values, by subspace iteration."""
    to_users, to_items = _sparse_map(user, item, entries), _sparse_map(item, user, entries)
    # A few spare vectors speed it.
    x = torch.randn(item.max() + 1, rank + _SPARE, generator=torch.Generator().manual_seed(0))
    # The vectors' signs vary with the number of threads, and so would with that of workers.
    with threads(1):
        for _ in range(iterations):
            x = torch.linalg.qr(to_items(to_users(x))).Q.contiguous()
        _, values, rotation = torch.linalg.svd(to_users(x), full_matrices=False)
        return x @ rotation[:rank].T, values[:rank]


def _sparse_map(rows: Array, columns: Array, weight: Array) -> Callable[[Tensor], Tensor]:
    """Multiplication by the matrix with these entries."""
    order = np.argsort(rows, kind="stable")
    starts = torch.from_numpy(np.searchsorted(rows[order], np.arange(rows.max() + 1)))
    index, weights = torch.from_numpy(columns[order]), torch.from_numpy(weight[order]).float()
    return lambda x: F.embedding_bag(index, x, starts, mode="sum", per_sample_weights=weights)
