"""Settings that were left unset, chosen from the log's shape."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from vista.config.base import Section
from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.histories import Histories
from vista.data.schema import ITEM, TIME
from vista.data.signals.trends import item_lifetime
from vista.store.prepared.dataset import Dataset

Settings = TypeVar("Settings", bound=Section)

_REPEATS = 0.05
_EVENTS_TO_READ = 7_000_000
"""Over all epochs. One core takes 10 to 40 minutes for so many."""


@dataclass(frozen=True)
class Shape:
    events: int
    users: int
    items: int
    labelled: bool
    repeats: bool
    """Whether over 5% of events repeat an earlier item of their user."""
    brief_users: bool
    """Whether the typical user's whole history falls in a hundredth of the log's span."""
    lifetime: int | None
    """If items are short-lived, the typical age of an event's item."""

    @classmethod
    def of(cls, dataset: Dataset, sample: Histories) -> "Shape":
        data, targets = dataset.manifest, sample.targets
        pairs = sample.target_user.astype(np.int64) << 32 | targets.columns[ITEM]
        time, bounds = targets.columns[TIME], np.unique(targets.offsets)
        lifetime = item_lifetime(targets.columns)
        return cls(
            data.events,
            max(data.users, 1),
            data.items,
            labelled=not dataset.schema.positives_only,
            repeats=len(np.unique(pairs)) < (1 - _REPEATS) * len(pairs),
            brief_users=np.median(time[bounds[1:] - 1] - time[bounds[:-1]]) < np.ptp(time) / 100,
            lifetime=lifetime if dataset.schema.clock and lifetime < np.ptp(time) / 32 else None,
        )

    def settle(self, model: ModelConfig, train: TrainConfig) -> tuple[ModelConfig, TrainConfig]:
        model = with_defaults(model, retriever_layers=2)
        learns_lists = model.retrieves and not self.labelled
        # A handful of labels says too little of a user, and the counts already say it.
        factors = self.events >= 20 * self.users if self.labelled else not learns_lists
        factors = factors or (learns_lists and self.repeats)
        # Nor is there time to learn the factors of an item that lives for hours.
        model = with_defaults(model, factors=factors and not (self.lifetime and model.retrieves))
        if model.retrieves:
            # Where users repeat, the very next event is mostly the last one again.
            # But short-lived items that far ahead do not exist yet.
            train = with_defaults(train, horizon=32 if self.repeats and not self.lifetime else 1)
            if self.lifetime if self.labelled else self.repeats:
                model = with_defaults(model, count_windows=(16, 64, 256, 1024))
            if self.lifetime and self.labelled:
                train = with_defaults(
                    train, batch_size=int(np.clip(self.events // 1024, 128, 1024))
                )
        if not learns_lists:
            return model, with_defaults(train, next_item_weight=0.1) if model.retrieves else train
        sparse = self.events < 100 * self.items
        model = with_defaults(model, dim=64, dropout=0.3 if sparse else 0.1)
        return model, with_defaults(
            train,
            epochs=int(np.clip(_EVENTS_TO_READ // self.events, 1, 20)),
            patience=3,
            batch_size=int(np.clip(self.events // 200, 128, 2048)),
            max_history=2048,
            cuts=int(np.clip(self.events // self.users // 16, 3, 24)),
            embedding_l2=15.0 if sparse else 0.0,
            unknown_rate=0.1 if sparse else 0.03,
            holdout_by="user" if self.brief_users else "auto",
        )


def with_defaults(settings: Settings, **defaults: Any) -> Settings:
    unset = {key: value for key, value in defaults.items() if key not in settings.model_fields_set}
    return settings.model_copy(update=unset)
