"""Run a function over numbered pieces of work on Ray Data.

The pieces are whole files or buckets, which workers read and write themselves. Only small
results pass through Ray.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import ray.data

from vista.errors import VistaError
from vista.files import STORAGE_ERRORS

Result = TypeVar("Result")


def on_tasks(work: Callable[[int], Result], count: int) -> Iterator[tuple[int, Result]]:
    """Yield each number below `count` with its result, as they finish."""

    def attempt(row: dict[str, Any]) -> dict[str, Any]:
        return _attempt(work, row)

    return _results(_numbers(range(count)).map(attempt, num_cpus=1))


def on_actors(
    build: Callable[[], Callable[[int], Result]],
    numbers: Sequence[int],
    *,
    actors: int,
    cpus: float,
    gpus: int,
) -> Iterator[tuple[int, Result]]:
    """Like `on_tasks`, for work that is costly to set up. An idle actor takes the next number."""

    class Actor:
        def __init__(self) -> None:
            self.work: Callable[[int], Result] | None = None

        def __call__(self, row: dict[str, Any]) -> dict[str, Any]:
            return _attempt(self.run, row)

        def run(self, number: int) -> Result:
            # Built here, since Ray Data answers a failed constructor by starting another actor.
            self.work = self.work or build()
            return self.work(number)

    pool = ray.data.ActorPoolStrategy(size=actors, max_tasks_in_flight_per_actor=1)
    return _results(_numbers(numbers).map(Actor, compute=pool, num_cpus=cpus, num_gpus=gpus))


def _numbers(numbers: Sequence[int]) -> ray.data.Dataset:
    rows = [{"number": number} for number in numbers]
    return ray.data.from_items(rows, override_num_blocks=len(rows))


def _attempt(work: Callable[[int], Any], row: dict[str, Any]) -> dict[str, Any]:
    try:
        result = work(int(row["number"]))
    except VistaError as error:
        result = error
    except STORAGE_ERRORS as error:
        result = OSError(str(error))  # Not all of botocore's errors can be unpickled.
    return {"number": row["number"], "result": pickle.dumps(result)}


def _results(dataset: ray.data.Dataset) -> Iterator[tuple[int, Any]]:
    # Wait for the rest before raising: nothing is left writing while the caller cleans up, and
    # the error is the first in order and not the first to happen.
    errors: dict[int, VistaError] = {}
    for row in dataset.iter_rows():
        result = pickle.loads(row["result"])
        if isinstance(result, OSError):
            raise result  # At once: each piece that is left would sit through its own retries.
        if isinstance(result, VistaError):
            errors[row["number"]] = result
        else:
            yield row["number"], result
    if errors:
        raise errors[min(errors)]
