"""`make install` runs this, so that the first training need not wait for Numba."""

import numpy as np

from vista.config.model import ModelConfig
from vista.data.histories import Packed
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME, Schema
from vista.features.candidates import highest, suggestions, take_turns
from vista.features.statistics import Statistics
from vista.features.user import States


def main() -> None:
    schema, zero = Schema(tasks=("label",), positives_only=True), np.zeros(1, np.int64)
    statistics = Statistics(schema, ModelConfig(), Objective.of(schema))
    events = Packed({ITEM: np.array([1, 2], np.int32), TIME: np.arange(2)}, np.array([0, 2]))
    sums = statistics.no_sums(3, 0)
    sums.add(next(iter(statistics.arrivals(events, [np.arange(2)]))), 1)
    states = States.of(statistics.states(events.columns, zero, zero + 2))
    retrieved = highest(np.zeros((1, 3), np.float32), 2, events, np.ones(3, bool))
    sources = suggestions(statistics, sums.tables(), states, zero)
    items = take_turns((*sources, retrieved), 2, events)
    statistics(sums.tables(), states, zero, {TIME: zero}, {ITEM: items}, listed=True)


if __name__ == "__main__":
    main()
