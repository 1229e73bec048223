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
"""Buckets are not split if the busiest worker then has at most this times the mean load."""
_PASSES = 4
"""A step may hold this many passes over histories, whatever their rows, for load balancing."""


@dataclass(frozen=True)
class Share:
    """A worker's buckets in one round. It may share the first and the last with other workers."""

    buckets: tuple[int, ...]
    start: float = 0
    """From 0 to 1: where its part of the first bucket begins."""
    stop: float = 1
    """Where its part of the last ends."""

    @property
    def whole(self) -> bool:
        return (self.start, self.stop) == (0, 1)

    def holds(self, bucket: Array, place: Array) -> Array:
        """Which of these rows are this worker's, given their buckets and positions from 0 to 1."""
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
    """Divide a round's buckets evenly. A worker with part of a bucket still reads all of it."""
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
    """Group this worker's passes over histories into steps. Every worker gets as many steps.

    Args:
        budgets: The most rows, and the most history events, of one worker's step.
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
    # Take fewer steps if a worker would have empty ones, but at most double a step's size.
    count = max(min(wanted, *passes), math.ceil(max(needs) / 2))
    parts = [shuffled[part] for part in dealt(examples.pass_work[shuffled], count)]
    # Sort by history length and shuffle with the shared seed, so that all workers take similar
    # steps at the same time.
    parts.sort(key=lambda passes: events[passes].sum())
    return [parts[at] for at in np.random.default_rng(seed).permutation(count)]
