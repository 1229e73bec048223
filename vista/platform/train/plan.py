"""How an epoch is divided: into rounds, each round's buckets among the workers, and into steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vista.data.columns import Array, offsets_of
from vista.data.examples import Examples, budgeted, dealt, steps
from vista.platform.cluster.world import World

_UNEVEN = 1.05
"""Buckets stay whole while no worker then has more than this times the mean."""
_PASSES = 4
"""A worker's step has room for so many, however many rows they have. Fewer cannot be balanced."""


@dataclass(frozen=True)
class Share:
    """A worker's buckets in one round. Others may have some of the first and of the last."""

    buckets: tuple[int, ...]
    start: float = 0
    """From 0 to 1: where its part of the first bucket begins."""
    stop: float = 1
    """Where its part of the last ends."""

    @property
    def whole(self) -> bool:
        return (self.start, self.stop) == (0, 1)

    def holds(self, bucket: Array, place: Array) -> Array:
        """Which of these places in its buckets, each from 0 to 1, are this worker's."""
        started = (bucket > self.buckets[0]) | (place >= self.start)
        return started & ((bucket < self.buckets[-1]) | (place < self.stop))


def rounds_of(
    sizes: Array, most: int, workers: int, seed: Sequence[int] | None = None
) -> list[Array]:
    """The buckets that the workers hold at once, about `most` events each.

    A `seed` shuffles them, into an order that is the same for any number of workers.
    """
    groups = [np.arange(part.start, part.stop) for part in budgeted(sizes / most)]
    if seed:
        groups = [groups[at] for at in np.random.default_rng(seed).permutation(len(groups))]
    if workers == 1:
        return groups
    each = len(sizes) // workers
    count = min(math.ceil(sizes.sum() / most / workers), each)
    return np.split(
        np.concatenate(groups), [each * at // count * workers for at in range(1, count)]
    )


def shares_of(buckets: Array, sizes: Array, workers: int) -> list[Share]:
    """A round's buckets, divided evenly. Whoever has a part of a bucket reads all of it."""
    buckets = np.sort(buckets)
    sizes = np.maximum(sizes[buckets], 1)
    hands = dealt(sizes, workers)
    if len(hands[0]) and sizes[hands[-1]].sum() <= _UNEVEN * sizes.sum() / workers:
        return [Share(tuple(buckets[hand].tolist())) for hand in hands]
    edges, shares = offsets_of(sizes), []
    for low, high in pairwise(np.linspace(0, edges[-1], workers + 1)):
        first, last = edges.searchsorted(low, "right") - 1, edges.searchsorted(high) - 1
        start, stop = (low - edges[first]) / sizes[first], (high - edges[last]) / sizes[last]
        shares.append(Share(tuple(buckets[first : last + 1].tolist()), start, stop))
    return shares


def steps_of(
    examples: Examples,
    budgets: tuple[int, int],
    world: World,
    rng: np.random.Generator,
    seed: Sequence[int],
) -> list[Array]:
    """The passes of each of this worker's steps in a round. Every worker gets as many steps.

    Args:
        budgets: The rows and the history events of one worker's step.
        rng: This worker's own.
        seed: The same on every worker.
    """
    shuffled = rng.permutation(len(examples.passes) - 1)
    if world.size == 1:
        return steps(examples, shuffled, *budgets)
    events = examples.pass_events
    by_rows = np.minimum(examples.pass_targets / budgets[0], 1 / min(_PASSES, world.size))
    need = np.maximum(by_rows, np.minimum(events / budgets[1], 1)).sum()
    needs, passes = zip(*world.gather((need, len(shuffled))), strict=True)
    wanted = math.ceil(sum(needs) / world.size)
    # Fewer steps leave no worker without a pass, but a step may not outgrow the memory for it.
    count = max(min(wanted, *passes), math.ceil(max(needs) / 2))
    parts = [shuffled[part] for part in dealt(examples.pass_work[shuffled], count)]
    # Steps of equal work still differ in kind. In one order, all workers take alike ones together.
    parts.sort(key=lambda passes: events[passes].sum())
    return [parts[at] for at in np.random.default_rng(seed).permutation(count)]
