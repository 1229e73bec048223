"""The paper's baselines, as other ways for a candidate to read a user's last raw events."""

from collections.abc import Callable

from torch import nn

from vista.config.model import Architecture, ModelConfig
from vista.models.baselines.din import DIN
from vista.models.baselines.hstu import HSTU
from vista.models.baselines.sasrec import SASRec
from vista.models.baselines.two_tower import TwoTower
from vista.models.target_attention import TargetAttention

_READERS: dict[Architecture, Callable[[ModelConfig], nn.Module]] = {
    "vista": TargetAttention,
    "mha": TargetAttention,
    "din": DIN,
    "two_tower": TwoTower,
    "sasrec": SASRec,
    "hstu": HSTU,
}


def build_reader(config: ModelConfig) -> nn.Module:
    """A module from `(memory: Jagged, candidates: Jagged)` to `[candidates, dim]`.

    With no summary, each memory is one token of zeros and then the events, oldest first.
    """
    return _READERS[config.architecture](config)
