"""The whole model: embeddings, the summarizer, the retriever and the ranker."""

from collections.abc import Mapping
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.inputs import Inputs
from vista.models.layers import sizes_by_bounds
from vista.models.memory import Memory, Queries
from vista.models.ranker.factors import Factors
from vista.models.ranker.head import Head
from vista.models.ranker.network import Adapter, RankingNetwork
from vista.models.retriever import SCALE, Retriever
from vista.models.runtime import tune_host_memory
from vista.models.summarizer.reconstruction import Reconstruction
from vista.models.summarizer.stack import StreamState
from vista.models.summarizer.summarizer import build_summarizer
from vista.models.tokens import Rows, Tables, Tokens
from vista.ops import Jagged
from vista.ops.jagged import owners

_CHUNK = 1 << 15
_FEATURE_GAIN = 0.25
"""A feature's few values get far more updates than an item does, and would drown it."""
_SIMILARITIES = 5


class Vista(nn.Module):
    """Stage 1 compresses a history into a summary. Stage 2 scores candidates against that.

    Stage 2 gathers `evidence` about each candidate: the retriever's logits, the ranking network's,
    and its likeness to the recent events. Two heads weigh that with the statistics from decayed
    sums. One says how likely the item is to be taken next. With labels, the other gives the tasks'
    outputs. Training, files and the exported graph all run the same `forward`.
    """

    calibration: Tensor
    """For each task, a scale and a shift of the output."""

    def __init__(self, config: ModelConfig, inputs: Inputs, *, checkpoint: bool = False) -> None:
        """`checkpoint` recomputes stage 1's activations in the backward pass."""
        super().__init__()
        tune_host_memory()
        self.config, self.inputs, tasks = config, inputs, len(inputs.labels)
        self.tokens = Tokens(inputs, config.dim, _FEATURE_GAIN)
        self.summarizer = build_summarizer(config, checkpoint) if config.summarizes else None
        self.factors = Factors(config.dim, tasks) if config.factors else None
        self.adapter = Adapter(config.seeds, inputs.cached, config.dim) if inputs.cached else None
        reconstructs = config.summarizes and config.reconstruction_weight
        self.decoder = Reconstruction(config) if reconstructs else None
        self.retriever = Retriever(config, inputs.summary_tokens) if config.retrieves else None
        self.network = RankingNetwork(config, tasks) if config.ranker_layers else None
        self.similarities = bool(config.recent) and config.architecture == "vista"
        own = tasks * bool(self.network) * (1 + bool(self.factors)) + 2 * config.retrieves
        own += _SIMILARITIES * self.similarities
        head = partial(Head, inputs.request_statistics, own + inputs.statistics)
        lists = config.retrieves or (inputs.positives_only and config.has_heads)
        self.next_head = head(1) if lists else None
        self.task_head = head(tasks) if config.has_heads and not inputs.positives_only else None
        self.register_buffer("calibration", torch.tensor([[1.0], [0.0]]).repeat(1, tasks))

    def forward(
        self,
        memory: Memory,
        example: Tensor,
        context: Tensor,
        items: Tensor,
        statistics: tuple[Tensor, Tensor],
    ) -> Tensor:
        """`[requests, candidates, tasks + 1]`: the tasks' outputs, then the next item's log odds.

        Args:
            example: `[requests]`, rising: whose memory each reads.
            context: `[requests, dim]`, from `Tokens.context`.
            items: `[requests, candidates, dim]`, from `Tokens.item`.
            statistics: For each request, and for each candidate.
        """
        evidence = self.evidence(memory, example, context, items)
        return self.heads(statistics[0], torch.cat([evidence, statistics[1]], 2))

    def evidence(self, memory: Memory, example: Tensor, context: Tensor, items: Tensor) -> Tensor:
        """What the learned parts say of each candidate. Any network's logits come first."""
        parts = [self.logits(memory, example, context[:, None], items)] if self.network else []
        unit = F.normalize(items.float(), dim=2)
        if self.retriever:
            vectors, normalizers = self._vectors(memory, example, context)
            parts.append(unit @ (SCALE * vectors) - normalizers)
        if self.similarities:
            rows = memory.recent.index_select(0, example)
            alike = unit @ F.embedding(rows, F.normalize(memory.items.float())).transpose(1, 2)
            present = (rows > 0).float()
            age = present.flip(1).cumsum(1).flip(1).clamp(min=1)
            liked = F.embedding(rows, 2 * memory.labels[:, :1] - 1)[..., 0]
            weights = torch.stack([age**-8, age**-1, present, liked], 2) * present[..., None]
            means = alike @ (weights / (weights.abs().sum(1, keepdim=True) + 0.5))
            parts += [4 * means, 4 * alike.amax(2, keepdim=True).relu()]  # Padding gives 0.
        return torch.cat([each.float() for each in parts], 2)

    def heads(self, requests: Tensor, candidates: Tensor) -> Tensor:
        """`forward`, from its heads' inputs."""
        with torch.autocast(requests.device.type, enabled=False):
            likely = self.start_of(candidates, tasks=False)
            if self.next_head:
                likely = likely + self.next_head(requests, candidates)
            outputs = (
                likely if self.inputs.positives_only else self.start_of(candidates, tasks=True)
            )
            if self.task_head:
                outputs = outputs + self.task_head(requests, candidates)
            return torch.cat([outputs * self.calibration[0] + self.calibration[1], likely], 2)

    def start_of(self, candidates: Tensor, *, tasks: bool) -> Tensor:
        """The evidence that a head adds its output to, and so all that an untrained one gives."""
        count = len(self.inputs.labels)
        if tasks or not self.retriever:
            return candidates[..., : count if tasks else 1]
        first = count * bool(self.network) * (1 + bool(self.factors))
        return candidates[..., first : first + 1] / 2

    def logits(self, memory: Memory, example: Tensor, context: Tensor, items: Tensor) -> Tensor:
        """The network's, `[tiles, size, tasks]`. With factors: the sum of both, then theirs."""
        assert self.network
        logits: Tensor = self.network(memory, example, items, context)
        if self.factors is None:
            return logits
        with torch.autocast(items.device.type, enabled=False):
            weights, offset = self.factors.linear_form(memory.pooled.float())
            factors = items.float() @ weights.index_select(0, example)
            factors = factors + offset.index_select(0, example)[:, None]
            factors = factors + context.float() @ self.factors.context_bias
        return torch.cat([logits + factors, factors], 2)

    def query(self, memory: Memory, example: Tensor, context: Tensor) -> Tensor:
        """The vector to search items by, `[requests, dim]`."""
        vectors, _ = self._vectors(memory, example, context)
        return vectors[..., 0] + vectors[..., 1] / 2

    def _vectors(self, memory: Memory, example: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The retriever's two vectors, `[requests, dim, 2]`, and normalizers `[requests, 1, 2]`."""
        assert self.retriever
        rows = memory.recent.index_select(0, example)
        each = torch.arange(example.shape[0], device=example.device)
        last = F.pad(rows, (1, 0))[:, -1]
        soon = self.retriever(memory, Queries(example, rows, each[:, None], each, last), context)
        taste = (part.index_select(0, example) for part in self.retriever.taste(memory))
        vectors, normalizers = (torch.stack(pair, 2) for pair in zip(soon, taste, strict=True))
        return vectors, normalizers

    def memory(
        self, summaries: Tensor, events: Mapping[str, Tensor], recent: Tensor, tables: Tables
    ) -> Memory:
        """From packed `events`, among which `recent` has each example's, counting from 1."""
        summaries = self.adapter(summaries) if self.adapter else summaries
        seeds, pooled = (
            summaries[:, : self.config.seed_tokens],
            summaries[:, self.config.seed_tokens :],
        )
        dim, tasks = self.config.dim, len(self.inputs.labels)
        if not self.config.recent:
            nothing = (seeds.new_zeros(1, width) for width in (dim, dim, tasks))
            return Memory(seeds, pooled, *nothing, recent)  # type: ignore[call-arg]
        items, labels = self.tokens.item(events, tables), self.tokens.labels(events)
        packed = (F.pad(e, (0, 0, 1, 0)) for e in (items, self.tokens.event(events, items), labels))
        return Memory(seeds, pooled, *packed, recent)  # type: ignore[call-arg]

    def first_stage(
        self, history: Rows, tables: Tables, cuts: Jagged | None = None
    ) -> tuple[Tensor, Tensor]:
        """The summaries, whole or at `cuts`, and the packed tokens that they were made from."""
        item, offsets = self.tokens.item(history.columns, tables), history.offsets
        events = self.tokens.event(history.columns, item)
        starts, stops = offsets[:-1], offsets[1:]
        if cuts:
            starts = offsets[owners(cuts.offsets, len(cuts.values))]
            stops = starts + cuts.values
        if self.summarizer is None:
            return events.new_zeros(len(starts), 1, self.config.dim), events
        if cuts and sizes_by_bounds(self, events):
            summaries = self.summarizer.unchecked(Jagged(events, offsets), cuts)
        else:
            summaries = self.summarizer(Jagged(events, offsets), cuts)
        if self.factors:
            terms = self.factors.terms(item, self.tokens.labels(history.columns))
            summaries = torch.cat([summaries, self.factors.pool(terms, starts, stops)], 1)
        return summaries, events

    def summarize(self, history: Rows, tables: Tables) -> Tensor:
        """Compress each history into `[users, summary_tokens, dim]`."""
        return self.first_stage(history, tables)[0]

    def stream(
        self, history: Rows, tables: Tables, state: StreamState | None = None
    ) -> tuple[Tensor, StreamState | None]:
        """Summarize one history of any length in chunks, from `state` on if there is one."""
        factors, length, done = self.factors, int(history.offsets[-1]), 0

        def tokens(start: int, stop: int) -> Tensor:
            columns = history.between(start, stop)
            return self.tokens.event(columns, self.tokens.item(columns, tables))

        assert self.summarizer
        if factors is None:
            return self.summarizer.stream(tokens, length, state)

        def sums(start: int, stop: int) -> Tensor:
            total = self.calibration.new_zeros(factors.width)
            for at in range(start, stop, _CHUNK):
                columns = history.between(at, min(at + _CHUNK, stop))
                item = self.tokens.item(columns, tables)
                total = total + factors.terms(item, self.tokens.labels(columns)).sum(0)
            return total

        total = sums(0, 0)
        if state is not None:
            # The state's tail holds the factors' sums over the events that it covers.
            own, total = state.values.to(total).tensor_split([-factors.width])
            done, state = state.events, StreamState(state.events, own)
        seeds, state = self.summarizer.stream(tokens, length, state)
        if state is not None:
            total, done = total + sums(done, state.events), state.events
            state = StreamState(done, torch.cat([state.values, total]))
        return torch.cat([seeds, factors.stream(total + sums(done, length), sums, length)]), state

    @torch.no_grad()
    def start_at(self, columns: Mapping[str, Tensor], rates: Tensor, outputs: Tensor) -> None:
        """Before training: take features' scales from a sample, and tasks' rates and outputs."""
        self.tokens.item_numbers.calibrate(columns)
        self.tokens.context_numbers.calibrate(columns)
        if self.factors:
            self.factors.start_at(rates, outputs)
        if self.network:
            self.network.logits.bias.copy_(outputs * (not self.factors))
        if self.inputs.positives_only:
            # Every event is alike in what the user did, so its token starts as its item.
            self.tokens.gain.zero_()
            self.tokens.action.zero_()
