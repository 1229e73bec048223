"""What orders a list: a weighted sum of the tasks' scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vista.data.behaviours import Kind, kind_of
from vista.data.columns import Array, Columns
from vista.data.schema import Schema
from vista.data.tasks import Tasks
from vista.errors import VistaError


def named_weights(tasks: Sequence[str]) -> dict[str, float]:
    """The first task that is welcome, less any that count against."""
    against = {task: -1.0 for task in tasks if kind_of(task) is Kind.AGAINST}
    welcome = [task for task in tasks if kind_of(task) not in (Kind.AGAINST, Kind.UNDONE)]
    return dict.fromkeys(welcome[:1], 1.0) | against or {tasks[0]: -1.0}


@dataclass(frozen=True)
class Objective:
    schema: Schema
    weights: Array
    """One for each task."""

    @classmethod
    def of(cls, schema: Schema, stated: Mapping[str, float] | None = None) -> "Objective":
        tasks = schema.tasks
        stated = named_weights(tasks) if stated is None else stated
        weights = np.array([stated.get(task, 0) for task in tasks], np.float64)
        if unknown := sorted(stated.keys() - set(tasks)):
            raise VistaError(f'"{unknown[0][:80]}" is no task. The tasks are {", ".join(tasks)}.')
        if not (weights.any() and np.abs(weights).max() <= 1e9):
            raise VistaError("give some task a weight other than 0, and none beyond 1e9.")
        return cls(schema, weights)

    @classmethod
    def configured(cls, schema: Schema, stated: Mapping[str, float] | None) -> "Objective":
        try:
            return cls.of(schema, stated)
        except VistaError as error:
            raise VistaError(f"data.objective: {error}") from None

    def describe(self) -> str:
        pairs = sorted(zip(self.schema.tasks, self.weights, strict=True), key=lambda p: -p[1])
        terms = ", ".join(f"{task}: {weight:g}" for task, weight in pairs if weight)
        return f"Lists are ordered by data.objective={{{terms}}}."

    def values(self, outputs: Array) -> Array:
        """For each row of the model's raw outputs."""
        return self._scores(outputs) @ self.weights

    def positives(self, events: Columns, rows: Array | slice) -> Array:
        """Which of these events a list should have held."""
        labels = zip(self._tasks.kinds, self.schema.label_columns, strict=True)
        positive = np.stack([kind.positive(events[name][rows]) for kind, name in labels], 1)
        return positive @ self.weights > (0 if self.weights.max() > 0 else -1e-12)

    def best_first(self, outputs: Array, top: int, *, listed: bool = False) -> Array:
        """Where the best candidates are: by their value or, if they are `listed`, their keys."""
        key = self.list_keys(outputs) if listed else self.values(outputs)
        return np.argsort(-key, kind="stable")[..., :top]

    def list_keys(self, outputs: Array) -> Array:
        """What orders the candidates that were found in the catalogue, as a log of odds.

        With labels, a value says only how an item would fare if it were shown, and so favours
        obscure ones. The key is its gain times the odds that the user comes to it at all.
        """
        if self.schema.positives_only:
            return outputs[..., 0] * np.sign(self.weights)
        scores = np.abs(self._scores(outputs))
        gain, loss = (scores @ np.maximum(sign * self.weights, 0) for sign in (1, -1))
        gain = gain + (1e-30 if self.weights.max() > 0 else 1)
        # The gain, times its share of all that is at stake: unlike the value, never negative.
        return outputs[..., -1] + np.log(gain * gain / (gain + loss))

    def falls(self, before: Array, after: Array) -> Array:
        """How far the value falls between two sets of raw outputs, in the unit of those.

        It is the tasks' own falls, each weighted by how much it moves the value.
        """
        tasks = len(self.weights)
        before, after = np.broadcast_arrays(before[..., :tasks], after[..., :tasks])
        if tasks == 1:
            return (before - after)[..., 0] * np.sign(self.weights)
        moves = np.abs(self._scores(before) - self._scores(after)) * self.weights
        slopes = moves / (np.abs(before - after) + 1e-12)
        return (slopes * (before - after)).sum(-1) / (np.abs(slopes).sum(-1) + 1e-300)

    @cached_property
    def _tasks(self) -> Tasks:
        return self.schema.typed_tasks

    def _scores(self, outputs: Array) -> Array:
        # In float32, the likeliest items' probabilities would tie.
        return self._tasks.scores(outputs.astype(np.float64))
