"""The `model` section: the architecture."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, model_validator

from vista.config.base import Section

Activation = Literal["silu", "shifted_elu", "identity"]
Attention = Literal["qla", "qla_causal", "softmax"]
Architecture = Literal["vista", "din", "two_tower", "mha", "sasrec", "hstu"]


class ModelConfig(Section):
    architecture: Architecture = "vista"
    """VISTA, or a baseline.

    A baseline has no summary, and reads the last `model.recent` events for every request.
    """
    source: str | None = None
    """Another workspace, which makes this a downstream ranker.

    It then reads that workspace's summaries, and no history of its own.
    """
    dim: PositiveInt = Field(default=32, multiple_of=4)
    """Width of embeddings and tokens, a multiple of 4. Unset means 32, or 64 without labels."""
    heads: PositiveInt = 4
    """Attention heads. They must divide `dim`. Unset means 4, or 2 for a log with labels."""
    hidden: PositiveInt = 128
    """Width of the gated units and of the head. Unset means 128, or 64 for a log with labels."""
    head: tuple[PositiveInt, ...] = ()
    """Widths of the head's ReLU layers. Unset, it has one SiLU layer of `hidden`."""
    seeds: int = Field(default=8, ge=0)
    """How many seed tokens read the history, and so how many tokens a summary has.

    With 0, the ranker sees only the recent events.
    """
    attention: Attention = "qla_causal"
    """The summarizer's attention."""
    block: PositiveInt = 16
    """Events per block of `qla_causal`."""
    inner_activation: Activation = "silu"
    """QLA's activation of queries and keys."""
    outer_activation: Activation = "silu"
    """QLA's activation of the state."""
    summarizer_layers: PositiveInt = 1
    """Layers of stage 1."""
    ranker_layers: int = Field(default=1, ge=0)
    """Layers of the ranking network.

    Unset means 1, or 0 for a log without labels, whose items the retriever already scores.
    """
    retriever_layers: int | None = Field(default=None, ge=0)
    """Layers that predict the next item. With 0 there are no lists, only scores. Unset means 2."""
    ranker_attention: Literal["softmax", "qla"] = "softmax"
    """How candidates attend to the summary."""
    recent: int = Field(default=16, ge=0)
    """Raw events that the ranker sees beside the summary. The paper has 0."""
    counted: int = Field(default=4096, ge=0)
    """With 0, the model reads none of the user's decayed counts of items and categories.

    They cover the whole history, whatever the number. The paper has 0.
    """
    count_windows: tuple[PositiveInt, ...] = ()
    """No longer applies: counts fade at fixed half-lives."""
    seen_events: int = Field(default=4096, ge=0)
    """How many of the user's last events decide which items count as seen.

    A list can leave those out.
    """
    neighbours: int = Field(default=64, ge=0)
    """How many related items a snapshot keeps for each item.

    They bring a list its candidates, and evidence for their order. The paper has 0.
    """
    trends: bool = True
    """Tell the ranker each item's recent popularity, age, labels and rate of repeats.

    The paper has no such input.
    """
    calendar: bool = True
    """Tell the model the time of day and of the week, of events and of requests.

    The paper has no such input.
    """
    direct: bool = True
    """Give the ranker's head the product of the candidate and the summary.

    The paper has no such input.
    """
    factors: bool | None = None
    """Add three tokens to the summary, which pool the history's items and labels.

    With labels, a factorization model reads them. Unset means on. The paper has no such tokens.
    """
    dropout: float = Field(default=0.1, ge=0, lt=1)
    """Dropout in the retriever and the ranker. Unset means up to 0.3 on a log without labels."""
    reconstruction_weight: float = Field(default=0, ge=0)
    """Weight of the reconstruction loss. The paper has 1."""
    reconstruction_window: int = Field(default=16, ge=2)
    """Events that the decoder reconstructs from a summary."""

    @property
    def summarizes(self) -> bool:
        return self.architecture == "vista" and self.seeds > 0 and not self.source

    @property
    def seed_tokens(self) -> int:
        """A model with no summary has one token of zeros in its place."""
        return self.seeds if self.summarizes or self.source else 1

    @property
    def summary_tokens(self) -> int:
        """With the three that `factors` pools."""
        return self.seed_tokens + 3 * (self.summarizes and bool(self.factors))

    @property
    def retrieves(self) -> bool:
        return bool(self.retriever_layers)

    @property
    def has_heads(self) -> bool:
        """Whether there is any evidence to weigh besides the ranking network's."""
        return bool(self.retrieves or self.counted or self.trends)

    def downstream(self, source: str, tokens: int) -> Self:
        """Reading summaries of so many tokens, and nothing of its own log's histories."""
        none = dict.fromkeys(("recent", "counted", "neighbours", "reconstruction_weight"), 0)
        return self.model_copy(update={"source": source, "seeds": tokens, "factors": False} | none)

    @model_validator(mode="after")
    def _heads_divide_dim(self) -> Self:
        if self.dim % self.heads:
            raise ValueError(f"heads ({self.heads}) must divide dim ({self.dim})")
        if self.source and self.architecture != "vista":
            raise ValueError(f"{self.architecture} reads raw events, so it cannot have a source")
        return self
