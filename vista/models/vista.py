"""The whole model: embeddings, the summarizer, the retriever and the ranker."""

from collections.abc import Mapping
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.models.inputs import Inputs
from vista.models.layers import of_requests
from vista.models.memory import Asked, Memory, Queries
from vista.models.ranker.factors import Factors
from vista.models.ranker.head import Head
from vista.models.ranker.network import Adapter, RankingNetwork
from vista.models.retriever import SCALE, Retriever
from vista.models.runtime import tune_host_memory
from vista.models.summarizer.reconstruction import Reconstruction
from vista.models.summarizer.stack import StreamState
from vista.models.summarizer.summarizer import Summarizer
from vista.models.tokens import Rows, Tables, Tokens
from vista.ops import Jagged
from vista.ops.jagged import owners

_CHUNK = 1 << 15
_FEATURE_GAIN = 0.25
"""Scales features' embeddings, which get far more updates than an item's and would dominate it."""
_SIMILARITIES = 5
Numbers = tuple[Tensor, Tensor]


class Vista(nn.Module):
    """The model. Stage 1 compresses a history into a summary, and stage 2 scores candidates by it.

    Stage 2 ends in two small networks, the heads. They combine the outputs of the retriever and the
    ranking network (the `evidence`) with statistics from decayed sums. The task head reads the
    network's logits, and gives the tasks' outputs. The list head also reads the retriever's
    evidence and the item pairs' statistics, and gives the log odds that an item is the user's next.
    Without labels, that is the score too. Files, requests and the exported graph all run `forward`.
    """

    calibration: Tensor
    """For each task, a scale and a shift of the output."""
    trust: Tensor
    """For each task, the head's weight in a blend of its output with the network's logit."""

    def __init__(self, config: ModelConfig, inputs: Inputs, *, checkpoint: bool = False) -> None:
        """`checkpoint` recomputes stage 1's activations in the backward pass."""
        super().__init__()
        tune_host_memory()
        self.config, self.inputs, tasks = config, inputs, len(inputs.labels)
        self.tokens = Tokens(inputs, config.dim, _FEATURE_GAIN)
        self.summarizer = Summarizer(config, checkpoint) if config.summarizes else None
        self.factors = Factors(config.dim, tasks) if config.factors else None
        self.adapter = Adapter(config.seeds, inputs.cached, config.dim) if inputs.cached else None
        reconstructs = config.summarizes and config.reconstruction_weight
        self.decoder = Reconstruction(config) if reconstructs else None
        self.retriever = Retriever(config, inputs.summary_tokens) if config.retrieves else None
        self.network = RankingNetwork(config, tasks) if config.ranker_layers else None
        self.retrieved = (
            3 + _SIMILARITIES * bool(config.recent) + bool(self.factors)
        ) * config.retrieves
        logits = tasks * bool(self.network) * (1 + bool(self.factors))
        self.evidence_width = self.retrieved + logits
        head, width = partial(Head, inputs.request_statistics), logits + inputs.statistics
        self.list_head = head(self.retrieved + width + inputs.pairs, 1) if self.retriever else None
        scores = config.has_heads and not (inputs.positives_only and self.retriever)
        self.task_head = head(width, tasks) if scores else None
        self._of_tasks = slice(self.retrieved, self.retrieved + width)
        self.register_buffer("calibration", torch.tensor([[1.0], [0.0]]).repeat(1, tasks))
        self.register_buffer("trust", torch.zeros(tasks))

    def forward(self, asked: Asked, items: Tensor, statistics: Numbers, listed: bool) -> Tensor:
        """`[requests, candidates, tasks + 1]`: the tasks' outputs, then the list head's.

        Args:
            items: `[requests, candidates, dim]`, from `Tokens.item`.
            statistics: For each request, and for each candidate.
            listed: Whether to run the list head, for which the statistics end with the pairs'.
        """
        evidence = self.evidence(asked, items, listed)
        return self.heads(statistics[0], torch.cat([evidence, statistics[1]], 2), listed)

    def evidence(self, asked: Asked, items: Tensor, listed: bool) -> Tensor:
        """The heads' learned inputs for each candidate: the retriever's, then the network's."""
        (memory, example, context, vectors), parts = asked, []
        if listed:
            norms = items.float().norm(dim=2, keepdim=True)
            vectors = self.vectors(asked) if vectors is None else vectors
            unit = items / (norms + 1e-12)
            parts = [unit @ (SCALE * vectors[:, :-1]) - vectors[:, -1:], norms.log1p()]
            if self.factors:
                mean = of_requests(F.normalize(memory.pooled[:, 0].float()), example)
                parts.append(unit @ (4 * mean[..., None]))
            if self.config.recent:
                parts += _likeness(memory, example, unit)
        if self.network:
            parts.append(self.logits(memory, example, context[:, None], items))
        return torch.cat([each.float() for each in parts], 2)

    def heads(self, requests: Tensor, candidates: Tensor, listed: bool) -> Tensor:
        """The second half of `forward`: run the heads on their inputs, and calibrate."""
        with torch.autocast(requests.device.type, enabled=False):
            outputs = likely = self.uncalibrated(requests, candidates, listed)
            if listed and self.task_head:
                outputs = self.uncalibrated(requests, candidates[..., self._of_tasks], False)
            outputs = outputs * self.calibration[0] + self.calibration[1]
            return torch.cat([outputs, likely[..., :1]], 2)

    def uncalibrated(self, requests: Tensor, candidates: Tensor, listed: bool) -> Tensor:
        """The list head's output, or the task head's blended with the network's."""
        if listed:
            assert self.list_head
            return candidates[..., :1] / 2 + self.list_head(requests, candidates)
        logits, head = candidates[..., : len(self.inputs.labels)], self.task_head
        if head is None:
            return logits
        # The head adds to the mean logit, and not to each row's own. A skip connection would keep
        # too much of a weak network, such as one that has not seen the day's news.
        own = head.of_candidates.center[: logits.shape[2]] + head(requests, candidates)
        return logits + self.trust * (own - logits)

    def head(self, listed: bool) -> Head | None:
        return self.list_head if listed else self.task_head

    def logits(self, memory: Memory, example: Tensor, context: Tensor, items: Tensor) -> Tensor:
        """The ranking network's logits, `[tiles, size, tasks]`.

        With factors there are `2 * tasks`: the network's plus the factors', then the factors'
        alone.
        """
        assert self.network
        logits: Tensor = self.network(memory, example, items, context)
        if self.factors is None:
            return logits
        with torch.autocast(items.device.type, enabled=False):
            weights, offset = self.factors.linear_form(memory.pooled.float())
            factors = items.float() @ of_requests(weights, example)
            factors = factors + of_requests(offset, example)[:, None]
            factors = factors + context.float() @ self.factors.context_bias
        return torch.cat([logits + factors, factors], 2)

    def vectors(self, asked: Asked) -> Tensor:
        """`[requests, dim + 1, 2]`: the retriever's two vectors, each ending in its normalizer."""
        assert self.retriever
        memory, example, context, _ = asked
        rows = of_requests(memory.recent, example)
        each = torch.arange(example.shape[0], device=example.device)
        last = F.pad(rows, (1, 0))[:, -1]
        soon = self.retriever(memory, Queries(example, rows, each[:, None], each, last), context)
        taste = of_requests(torch.cat(self.retriever.taste(memory), 1), example)
        return torch.stack([torch.cat(soon, 1), taste], 2)

    def memory(
        self, summaries: Tensor, events: Mapping[str, Tensor], recent: Tensor, tables: Tables
    ) -> Memory:
        """Build stage 2's memory. `recent` indexes each example's packed `events`, from 1."""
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
        """Initialize from a sample of the data: features' scales, and the tasks' biases."""
        self.tokens.item_numbers.calibrate(columns)
        self.tokens.context_numbers.calibrate(columns)
        if self.factors:
            self.factors.start_at(rates, outputs)
        if self.network:
            self.network.logits.bias.copy_(outputs * (not self.factors))
        if self.inputs.positives_only:
            # Without labels all events have the same action, so a token starts as its item's.
            self.tokens.gain.zero_()
            self.tokens.action.zero_()


def _likeness(memory: Memory, example: Tensor, unit: Tensor) -> list[Tensor]:
    """Candidates' cosines with the recent events' items: four weighted means, and the largest."""
    rows = of_requests(memory.recent, example)
    alike = unit @ F.embedding(rows, F.normalize(memory.items.float())).transpose(1, 2)
    present = (rows > 0).float()
    age = present.flip(1).cumsum(1).flip(1).clamp(min=1)
    liked = F.embedding(rows, 2 * memory.labels[:, :1] - 1)[..., 0]
    weights = torch.stack([age**-8, age**-1, present, liked], 2) * present[..., None]
    means = alike @ (weights / (weights.abs().sum(1, keepdim=True) + 0.5))
    return [4 * means, 4 * alike.amax(2, keepdim=True).relu()]  # Padding gives 0.
