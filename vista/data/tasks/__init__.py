"""A model's tasks together: their losses and scores, each computed by the task's own kind."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vista.data.columns import Array
from vista.data.tasks.kinds import Binary, TaskKind
from vista.data.tasks.scale import fence
from vista.errors import VistaError

if TYPE_CHECKING:
    from torch import Tensor

_ENOUGH_LABELS, _FAR = 30, 20


@dataclass(frozen=True)
class Tasks:
    """A model's tasks. Arrays have a column for each, or several such sets side by side."""

    names: tuple[str, ...]
    kinds: tuple[TaskKind, ...]

    def loss(self, outputs: "Tensor", labels: "Tensor", weights: "Tensor") -> "Tensor":
        sets = outputs.shape[1] // len(self.kinds)
        labels, losses = labels.repeat(1, sets), outputs.new_empty(outputs.shape)
        for task, kind in enumerate(self.kinds):
            own = slice(task, None, len(self.kinds))
            losses[:, own] = kind.loss(outputs[:, own], labels[:, own], weights[:, None])
        return losses

    def start(self, means: "Tensor") -> "Tensor":
        return means.new_tensor([k.start(m) for k, m in zip(self.kinds, means, strict=True)])

    def check_scores(self, outputs: Array, labels: Array, what: str) -> None:
        """Raise if these rows' scores are all the same, or far from their labels' scale."""
        for name, kind, raw, own in zip(self.names, self.kinds, outputs.T, labels.T, strict=False):
            own, scores = own[np.abs(own) <= fence(own)], kind.link(raw.astype(float))
            if np.count_nonzero(own) < _ENOUGH_LABELS:
                continue
            ratio = np.abs(scores).mean() / np.abs(own).mean()
            # Labels of both signs may rightly get scores near 0.
            least = (own.min() >= 0) / _FAR
            far = not isinstance(kind, Binary) and not least <= ratio < _FAR
            if far or not np.ptp(scores) > 1e-9 * np.abs(scores).max():
                how = "average" if far else "are all"
                raise VistaError(
                    f"The {what} was not published: its scores for {name} {how} "
                    f"{scores.mean():.3g}, where the labels average {own.mean():.3g}. If a file "
                    "had wrong labels, take it out with `vista prepare FILE --remove`, and train "
                    "again. If the first file had, prepare a new workspace."
                )

    def scores(self, outputs: Array) -> Array:
        return np.array([kind.link(outputs.T[at]) for at, kind in enumerate(self.kinds)]).T
