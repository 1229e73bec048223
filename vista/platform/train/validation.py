"""Score held-out events as production would: from summaries frozen at the cut."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vista.config.model import ModelConfig
from vista.data.batches import Assembled, Assembler, tensor
from vista.data.columns import Array
from vista.data.examples import Examples, frozen_examples, steps
from vista.data.metrics import Tally
from vista.models.vista import Mixes
from vista.platform.inference import Inference
from vista.platform.train.feed import my_share
from vista.platform.train.world import World

_TARGETS, _EVENTS = 2048, 65_536


@dataclass(frozen=True)
class Scored:
    users: Array
    labels: Array
    logits: Array


def score_batch(inference: Inference, batch: Assembled, mixes: Mixes = None) -> Scored:
    if batch.cached is None:
        summaries, _ = inference.summarize(batch.history)
    else:
        summaries = tensor(batch.cached, inference.compute.device)
    logits = inference.rank(summaries, batch.recent, batch.candidates, mixes)
    return Scored(batch.users, np.tile(batch.labels, len(mixes or [1])), logits)


def scoring_steps(examples: Examples, workers: int = 1) -> Iterator[Examples]:
    order = np.arange(len(examples.user))
    return map(examples.select, steps(examples, order, _TARGETS * workers, _EVENTS * workers))


def tally_held_out(
    tally: Tally,
    assemble: Assembler,
    held_out: Array,
    model: ModelConfig,
    score: Callable[[Assembled], Scored],
    world: World,
) -> None:
    """Add each held-out row exactly once. Every worker ends with the same tally.

    A positives-only log gets one negative per event, the same one every time.
    """
    examples = assemble.suited(frozen_examples(assemble.histories, held_out, model))
    plan = scoring_steps(examples, world.size)
    mine = [score(assemble(my_share(step, model, world))) for step in plan]
    if parts := [part for each in world.gather(mine) for part in each]:
        tally.add(
            np.concatenate([part.users for part in parts]),
            np.concatenate([part.labels for part in parts]),
            np.concatenate([part.logits for part in parts]),
        )
