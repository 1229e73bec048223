"""The two-tower network (Covington et al., 2016): user and item first meet in the head."""

from torch import Tensor, nn

from vista.config.model import ModelConfig
from vista.ops import Jagged
from vista.ops.jagged import owners


class TwoTower(nn.Module):
    """The user's tower, over the mean event. The item's tower is what makes its token."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.tower = nn.Sequential()
        for width in [config.dim] + [config.hidden] * (config.ranker_layers - 1):
            self.tower.extend(
                [nn.Linear(width, config.hidden), nn.ReLU(), nn.Dropout(config.dropout)]
            )
        self.tower.append(nn.Linear(config.hidden, config.dim))

    def forward(self, memory: Jagged, candidates: Jagged) -> Tensor:
        tokens, events = memory.values, memory.lengths - 1
        total = tokens.new_zeros(len(events), tokens.shape[1])
        total = total.index_add(0, owners(memory.offsets, len(tokens)), tokens)
        users: Tensor = self.tower(total / events.clamp(min=1)[:, None])
        return users.index_select(0, owners(candidates.offsets, len(candidates.values)))
