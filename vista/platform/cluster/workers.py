"""Run a function over numbered pieces of work on Ray Data.

The pieces are whole files or buckets, which workers read and write themselves. Only small
results pass through Ray, unless the caller has the pieces itself.
"""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow
import ray
import ray.data

from vista.config.steps import SummarizeConfig
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.cluster.allotment import Allotment, allot, wake
from vista.platform.cluster.connect import EMBEDDED
from vista.store.models.manifests import Weights
from vista.store.prepared.dataset import Dataset

if TYPE_CHECKING:
    from vista.platform.inference import Inference

Result = TypeVar("Result")


def on_tasks(work: Callable[[int], Result], count: int) -> Iterator[tuple[int, Result]]:
    """Yield each number below `count` with its result, as they finish."""
    wake(count)
    return _results(_numbers(range(count)).map(lambda row: _attempt(work, row), num_cpus=1))


def on_actors(
    build: Callable[[], Callable[[Any], Result]],
    numbers: Sequence[int],
    share: Allotment,
    pieces: Iterable[object] | None = None,
) -> Iterator[tuple[int, Result]]:
    """Like `on_tasks`, for work that is costly to set up. An idle actor takes the next number.

    With `pieces`, it gets that number's. They go through the object store, which spills to disk.
    """

    class Actor:
        def __init__(self) -> None:
            self.work: Callable[[Any], Result] | None = None

        def __call__(self, row: dict[str, Any]) -> dict[str, Any]:
            return _attempt(self.run, row)

        def run(self, piece: Any) -> Result:
            # Built here, since Ray Data answers a failed constructor by starting another actor.
            self.work = self.work or build()
            return self.work(piece)

    actors = min(share.workers, len(numbers))
    pool = ray.data.ActorPoolStrategy(size=actors, max_tasks_in_flight_per_actor=1)
    given = _numbers(numbers, pieces)
    done = given.map(Actor, compute=pool, num_cpus=share.cpus, num_gpus=share.gpus)
    return _results(done)


def _numbers(numbers: Sequence[int], pieces: Iterable[object] | None = None) -> ray.data.Dataset:
    if pieces is None:
        rows = [{"number": number} for number in numbers]
        dataset = ray.data.from_items(rows, override_num_blocks=len(rows))
    else:
        own = zip(numbers, map(pickle.dumps, pieces), strict=True)
        tables = (pyarrow.table({"number": [number], "piece": [piece]}) for number, piece in own)
        stored: list[Any] = [ray.put(table) for table in tables]
        dataset = ray.data.from_arrow_refs(stored)
    dataset.context.enable_progress_bars = False  # Its own copy of the caller's context.
    return dataset


def _attempt(work: Callable[[Any], Any], row: dict[str, Any]) -> dict[str, Any]:
    try:
        result = work(pickle.loads(row["piece"]) if "piece" in row else int(row["number"]))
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


SMALL_JOB = 1 << 20
"""Up to this many events, starting workers and importing torch in each outlasts their work."""


def runs_in_driver(dataset: Dataset, workers: int | None, share: Allotment) -> bool:
    """Whether the command's own process should run the model. `workers` is the user's setting."""
    size = sum(bucket.size for bucket in dataset.manifest.buckets)
    return EMBEDDED in os.environ and workers is None and not share.gpus and size <= SMALL_JOB


def over_buckets(
    work: Callable[["Inference"], Callable[[int], Result]],
    dataset: Dataset,
    model: Location,
    config: SummarizeConfig,
    weights: Weights = "published",
    buckets: int | None = None,
) -> Iterator[Result]:
    """Run a trained model over every bucket of the prepared data, or over the first `buckets`."""
    sizes = [bucket.size for bucket in dataset.manifest.buckets[:buckets]]
    share = allot("summarize", config.device, config.actors, without_gpus=len(sizes))

    def load() -> Callable[[int], Result]:
        from vista.platform.inference import Inference

        device, precision = share.device, config.precision
        return work(Inference.load(model, device, precision, config, weights, dataset.catalog))

    def build() -> Callable[[int], Result]:
        import torch  # Not above, since the tasks that prepare data need none.

        # One thread per CPU granted, however many the machine has.
        torch.set_num_threads(threads := max(int(share.cpus), 1))
        pyarrow.set_cpu_count(threads)
        return load()

    if runs_in_driver(dataset, config.actors, share):
        from vista.models.runtime import threads

        with threads(max(int(share.cpus), 1)):
            yield from map(load(), range(len(sizes)))
        return
    # The largest go first, so that the actors finish together.
    order = sorted(range(len(sizes)), key=lambda bucket: -sizes[bucket])
    for _, result in on_actors(build, order, share):
        yield result
