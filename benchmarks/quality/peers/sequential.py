"""SASRec and HSTU as whole recommenders, trained with the loss of VISTA's retriever.

That is a sampled softmax over scaled cosines at every position, with the same sampler, the same
logQ correction, and no seen item as a negative. They get the times that VISTA gets, too.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.figures import Result
from benchmarks.quality.metrics import list_metrics, list_requests
from benchmarks.quality.runs import Benchmark
from vista.config.model import Architecture, ModelConfig
from vista.data.columns import Array, offsets_of, owners, ranges, run_starts
from vista.data.examples import budgeted
from vista.data.next_items import ItemSampler
from vista.models.layers import normalize
from vista.models.ranker.baselines import HSTULayer, SASRecBlock, attend_causally
from vista.models.ranker.tiles import Tiles, by_length
from vista.models.retriever import SCALE
from vista.models.runtime import tune_host_memory
from vista.ops import Jagged
from vista.platform.evaluate.lists import TOP

_EVENTS, _SAMPLED, _HELD_OUT_USERS, _SCALES = 200, 1024, 4000, 64
_LEARNING_RATE, _WARM_UP = 5e-3, 0.02


@dataclass(frozen=True)
class Log:
    """Events by user and then time."""

    users: pa.Array
    items: pa.Array
    item: Array
    time: Array
    offsets: Array

    @classmethod
    def read(cls, benchmark: Benchmark) -> "Log":
        table = benchmark.read("train")
        table = table.sort_by([("user_id", "ascending"), ("timestamp", "ascending")])
        users, items = (
            table[name].combine_chunks().dictionary_encode() for name in ("user_id", "item_id")
        )
        item, times = items.indices.to_numpy().astype(np.int64), _numbers(table["timestamp"])
        offsets = offsets_of(np.bincount(users.indices))
        return cls(users.dictionary, items.dictionary, item, times, offsets)

    def inputs(self, index: Array, asked: Array) -> Tensor:
        """Each event's item, and the scales of the gaps before it and until it is `asked` about."""
        first = self.offsets[self.offsets.searchsorted(index, "right") - 1] == index
        gaps = (
            np.where(first, -1, self.time[index] - self.time[index - 1]),
            asked - self.time[index],
        )
        scales = (np.frexp(gap + 1.0)[1] for gap in gaps)
        return torch.from_numpy(np.column_stack([self.item[index], *scales]))


class Recommender(nn.Module):
    def __init__(self, config: ModelConfig, items: int) -> None:
        super().__init__()
        self.items = nn.Parameter(0.02 * torch.randn(items, config.dim))
        self.gaps = nn.Parameter(torch.zeros(2, _SCALES, config.dim))
        self.positions = nn.Parameter(torch.zeros(_EVENTS, config.dim))
        layer = SASRecBlock if config.architecture == "sasrec" else HSTULayer
        self.layers = nn.ModuleList(layer(config) for _ in range(config.ranker_layers))
        self.dropout = nn.Dropout(config.dropout)

    def forward(self, inputs: Tensor, offsets: Array) -> Tensor:
        """A unit vector after each of the packed events."""
        item, before, after = inputs.T
        place = torch.from_numpy(np.arange(len(item)) - offsets[owners(offsets)])
        x = F.embedding(item, self.items) + F.embedding(place, self.positions)
        x = x + F.embedding(before, self.gaps[0]) + F.embedding(after, self.gaps[1])
        events = Jagged(self.dropout(normalize(x)), torch.from_numpy(offsets))
        return F.normalize(by_length(self._encode, events, events))

    def _encode(self, events: Jagged, _: Jagged) -> Tensor:
        x, tiles = events.values, Tiles(events, events)
        for layer in self.layers:
            if isinstance(layer, HSTULayer):
                normed = normalize(x)
                k, v = map(tiles.padded, layer.project(normed, layer.key_value))
                u, q = layer.project(normed, layer.gate_query)
                attended = attend_causally(tiles.padded(q), k, v, layer.bias)
                x = layer.finish(x, u, tiles.unpadded(attended))
            else:
                x = layer(x, tiles, None)
        return x

    @torch.no_grad()
    def lists(self, log: Log, users: Array, stops: Array, times: Array) -> Array:
        """Each user's best unseen items, from their events before `stops`, at these times."""
        self.eval()
        found = []
        for part in budgeted(np.full(len(users), 1 / 128)):
            starts = log.offsets[users[part]]
            index, offsets = ranges(np.maximum(starts, stops[part] - _EVENTS), stops[part])
            asked = log.time.take(index + 1, mode="clip")
            asked[offsets[1:] - 1] = times[part]
            vectors = self(log.inputs(index, asked), offsets)[offsets[1:] - 1]
            scores = vectors @ F.normalize(self.items).T
            seen, offsets = ranges(starts, stops[part])
            scores[owners(offsets), log.item[seen]] = -torch.inf
            found.append(scores.topk(TOP).indices.numpy())
        return np.concatenate(found)


def train_and_list(
    benchmark: Benchmark, architecture: Architecture, epochs: int, batch: int, dropout: float
) -> Result:
    """Train, keep the epoch that is best on some users' last events, and judge the test lists."""
    torch.manual_seed(0)
    tune_host_memory()
    log, rng = Log.read(benchmark), np.random.default_rng(0)
    config = ModelConfig(
        architecture=architecture, dim=64, heads=2, ranker_layers=2, recent=_EVENTS, dropout=dropout
    )
    model, stops = Recommender(config, len(log.items)), log.offsets[1:].copy()
    held = rng.permutation(np.flatnonzero(np.diff(log.offsets) > 1))[:_HELD_OUT_USERS]
    stops[held] -= 1
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), fused=True)
    sampler, best, curve = ItemSampler(np.bincount(log.item), _SAMPLED), model, [0.0]
    for epoch in range(epochs):
        for share, users, index, offsets in _batches(log, stops, batch, rng):
            done = (epoch + share) / epochs
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(done / _WARM_UP, 1 - done)
            optimizer.zero_grad()
            sampled = sampler(int(rng.integers(1 << 62)))
            torch.autograd.backward(_loss(model.train(), log, users, index, offsets, *sampled))
            optimizer.step()
        lists = model.lists(log, held, stops[held], log.time[stops[held]])
        hits = lists == log.item[stops[held], None]
        curve.append(float(np.mean(hits @ (1 / np.log2(np.arange(TOP) + 2)))))
        best = copy.deepcopy(model) if curve[-1] == max(curve) else best

    asking = list_requests(benchmark.read("test"))
    users = pc.index_in(asking["user_id"], log.users).to_numpy()
    lists = best.lists(log, users, log.offsets[users + 1], _numbers(asking["timestamp"]))
    ids = {"user_id": log.users.take(users.repeat(TOP)), "item_id": log.items.take(lists.ravel())}
    return list_metrics(benchmark.folder, pa.table(ids)) | {"validation": curve[1:]}


def _batches(
    log: Log, stops: Array, size: int, rng: np.random.Generator
) -> Iterator[tuple[float, Array, Array, Array]]:
    """Every event that has a next one, in windows: the share done, and users, events, offsets."""
    index, offsets = ranges(log.offsets[:-1], stops - 1)
    user = owners(offsets)
    shift = rng.integers(_EVENTS, size=len(stops)) * (np.diff(offsets) > _EVENTS)
    starts = np.flatnonzero(run_starts(user, (index - log.offsets[user] + shift[user]) // _EVENTS))
    order = rng.permutation(len(starts))
    users, first = user[starts][order], index[starts][order]
    lengths = np.diff(starts, append=len(index))[order]
    for part in budgeted(lengths / size):
        yield part.start / len(order), users[part], *ranges(first[part], (first + lengths)[part])


def _loss(
    model: Recommender,
    log: Log,
    users: Array,
    index: Array,
    offsets: Array,
    sampled: Array,
    log_chance: Array,
) -> Tensor:
    vectors = SCALE * model(log.inputs(index, log.time[index + 1]), offsets)
    rows = torch.from_numpy(np.concatenate([sampled, log.item[index + 1]]))
    keys, targets = F.normalize(F.embedding(rows, model.items)).tensor_split([len(sampled)])
    logits = torch.addmm(-torch.from_numpy(log_chance), vectors, keys.T)

    events, bounds = ranges(log.offsets[users], log.offsets[users + 1])
    column = sampled.searchsorted(log.item[events]).clip(max=len(sampled) - 1)
    found = sampled[column] == log.item[events]
    since = np.full((len(users), len(sampled)), len(log.item), np.int32)
    np.minimum.at(since, (owners(bounds)[found], column[found]), events[found].astype(np.int32))
    excluded = since[owners(offsets)] <= index.astype(np.int32)[:, None] + 1
    logits = logits.masked_fill_(torch.from_numpy(excluded), -1e4)
    own = (vectors * targets).sum(1)
    return (torch.logaddexp(own, logits.logsumexp(1)) - own).mean()


def _numbers(times: pa.ChunkedArray) -> Array:
    return times.cast(pa.int64()).to_numpy()
