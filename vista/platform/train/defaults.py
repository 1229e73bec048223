"""Defaults for the settings that were left unset, computed from the log's size and sparsity."""

from typing import Any, TypeVar

import numpy as np

from vista.config.base import Section
from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.columns import repeats
from vista.data.histories import Histories
from vista.data.schema import ITEM, TIME
from vista.errors import VistaError
from vista.progress import Progress
from vista.store.prepared.dataset import Dataset

Settings = TypeVar("Settings", bound=Section)

_EVENTS_TO_READ, _USER_WORK = 8_400_000, 8
"""The default epochs read about this many events in all, with a user counted as this many more."""
_NEWEST = 0.2


def repeat_share(sample: Histories) -> float:
    """The share of the events that repeat an earlier item of their user.

    Users' counts are capped at the third largest, so that a bot or two cannot decide it.
    """
    user = sample.target_user
    counts = np.sort(np.bincount(user, repeats(user, sample.targets.columns[ITEM])))
    bounded = counts.clip(max=counts[-1 - min(2, len(counts) // 10)]).sum()
    return float(bounded / (len(user) - counts.sum() + bounded))


def _learnable_share(sample: Histories, model: ModelConfig) -> float:
    """The share of the newest events that embeddings can predict: of a known item, new to its user.

    The decayed sums predict repeats and new items, so a log of those needs few epochs. A model
    without the user's sums has to learn repeats too.
    """
    item, time = (sample.targets.columns[name] for name in (ITEM, TIME))
    newest = time >= np.quantile(time, 1 - _NEWEST, method="lower")
    counted = repeats(sample.target_user, item) & bool(model.counted and not model.source)
    learnable = ~counted & (np.isin(item, item[~newest]) | newest.all())
    return float(learnable[newest].mean())


def settled(
    model: ModelConfig, train: TrainConfig, dataset: Dataset, sample: Histories, progress: Progress
) -> tuple[ModelConfig, TrainConfig]:
    """The settings, with every default filled in for this log."""
    data, labelled = dataset.manifest, not dataset.schema.positives_only
    # From 0 at 200 events an item to 1 at 20. Rare items are the ones that get memorized.
    sparse = float(np.clip(np.log10(200 * max(data.items, 1) / data.events), 0, 1))
    if model.factors and not model.summarizes:
        progress.say("model.factors no longer applies to a model without a summary of its own.")
    factors = model.factors is not False
    model = model.model_copy(update={"factors": model.summarizes and factors})
    model = with_defaults(model, retriever_layers=2)
    if not model.retrieves:  # Pairs serve lists alone.
        model = model.model_copy(update={"neighbours": 0})
    needs_network = labelled or not model.retrieves or model.architecture != "vista"
    model = with_defaults(model, ranker_layers=int(needs_network))
    if needs_network and not model.ranker_layers:
        raise VistaError(
            "model.ranker_layers=0 leaves nothing to score with. It needs a log without labels, "
            "model.architecture=vista, and a retriever."
        )
    if model.count_windows:
        progress.say("model.count_windows no longer applies: counts fade at fixed half-lives.")
    if model.counted and "counted" in model.model_fields_set:
        progress.say("model.counted no longer bounds the counts: they cover the whole history.")
    work = data.events + _USER_WORK * data.users
    epochs = _EVENTS_TO_READ * _learnable_share(sample, model) / work
    train = with_defaults(
        train,
        epochs=int(np.clip(round(epochs), 1, 20)),
        embedding_l2=4.0 if labelled else round(4 + 11 * sparse, 1),
        cooccurrence=2.0 * factors,
    )
    if model.retrieves and not labelled:
        model = with_defaults(model, dim=64, dropout=round(0.1 + 0.2 * sparse, 2))
        return model, with_defaults(
            train,
            batch_size=int(np.clip(data.events // 200, 128, 2048)),
            max_history=2048,
            cuts=int(np.clip(np.median(sample.targets.lengths) // 16, 1, 24)),
            unknown_rate=round(0.03 + 0.07 * sparse, 2),
        )
    # The ranking network runs for each candidate, and scores no better for being wider.
    model = with_defaults(model, heads=2, hidden=64)
    batch_size = int(np.clip(data.events // 256, 128, 1024))
    return model, with_defaults(train, batch_size=batch_size, next_item_weight=0.1)


def with_defaults(settings: Settings, **defaults: Any) -> Settings:
    unset = {key: value for key, value in defaults.items() if key not in settings.model_fields_set}
    return settings.model_copy(update=unset)
