"""The paper's baselines, as other ways for a candidate to read a user's last raw events."""

from torch import nn

from vista.config.model import ModelConfig
from vista.models.target_attention import TargetAttention


def build_reader(config: ModelConfig) -> nn.Module:
    """A module from `(memory: Jagged, candidates: Jagged)` to `[candidates, dim]`.

    With no summary, each memory is one token of zeros and then the events, oldest first.
    """
    return TargetAttention(config)
