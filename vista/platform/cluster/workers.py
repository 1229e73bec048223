"""Run a function over numbered pieces of work: on Ray's workers or, if they are small, here.

The pieces are whole files or buckets, which workers read themselves, so that neither events nor
summaries are copied through the object store. Ray is imported only once it is needed.
"""

import logging
import pickle
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from vista.config.steps import SummarizeConfig
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS, Location
from vista.platform.cluster.connect import closed_on_leaving, cluster
from vista.platform.cluster.machine import has_gpu, own_cpus, without_a_cluster
from vista.progress import Progress
from vista.store.models.manifests import Weights
from vista.store.prepared.dataset import Dataset
from vista.store.versioning.workspace import Workspace

if TYPE_CHECKING:
    import ray.data

    from vista.platform.cluster.allotment import Allotment
    from vista.platform.inference import Inference

Result = TypeVar("Result")
_NUMBER, _PICKLED = "piece", "pickled"
_QUEUED = 64
"""Tasks that wait for a CPU, which show an autoscaler that more are wanted."""


class Each(Protocol):
    def __call__(self, work: Callable[[int], Result], count: int) -> Iterator[tuple[int, Result]]:
        """Yield each number below `count` with its result, in any order."""


def here(work: Callable[[int], Result], count: int) -> Iterator[tuple[int, Result]]:
    return enumerate(map(work, range(count)))


@contextmanager
def tasks(small: bool, progress: Progress, workspace: Workspace, name: str) -> Iterator[Each]:
    """A way to run pieces of work. `small` ones start no cluster, but do use the user's."""
    if small and without_a_cluster():
        yield here
        return
    with cluster(progress, workspace):
        yield partial(on_tasks, name=name)


def on_tasks(work: Callable[[int], Result], count: int, name: str) -> Iterator[tuple[int, Result]]:
    """Yield each number below `count` with its result, as they finish.

    These are Ray's plain tasks, since Ray Data would add seconds to each command.
    """
    import ray

    from vista.platform.cluster.allotment import wake

    assert ray.is_initialized()  # Or Ray would start a cluster with none of our settings.
    wake(count)
    task = ray.remote(max_retries=-1, scheduling_strategy="SPREAD")(_attempt).options(name=name)
    shared: Any = ray.put(work)
    numbers, running = iter(range(count)), dict[Any, int]()

    def finished() -> Generator[tuple[int, Any], None, None]:
        cpus, counted = 0, -np.inf
        try:
            while True:
                if time.monotonic() > counted + 1:  # An autoscaler may have added nodes.
                    cpus, counted = int(ray.cluster_resources().get("CPU", 1)), time.monotonic()
                # No more than this are under way, so that results cannot pile up before the caller.
                room = 2 * cpus + _QUEUED - len(running)
                running.update({task.remote(shared, n): n for n in islice(numbers, max(room, 0))})
                if not running:
                    return
                (done,), _ = ray.wait(list(running))
                yield running.pop(done), ray.get(done)
        finally:
            for each in running:
                ray.cancel(each, force=True)

    return _checked(closed_on_leaving(finished()))


def on_actors(
    build: Callable[[], Callable[[Any], Result]],
    numbers: Sequence[int],
    share: "Allotment",
    name: str,
    pieces: Iterable[object] | None = None,
) -> Iterator[tuple[int, Result]]:
    """Like `on_tasks`, for work that is costly to set up: a Ray Data pipeline of this `name`.

    A result that is an Arrow table is a block of the pipeline, so Ray's statistics count its rows.
    With `pieces`, an actor gets its number's. They go through the object store, which may spill.
    """
    import ray.data

    class Actor:
        def __init__(self) -> None:
            self.work: Callable[[Any], Result] | None = None

        def __call__(self, piece: pa.Table) -> pa.Table:
            number = piece[_NUMBER][0].as_py()
            result = _attempt(self.run, _content(piece) if piece.num_columns > 1 else number)
            if isinstance(result, pa.Table) and len(result):  # Ray Data drops an empty block.
                return result.append_column(_NUMBER, [np.full(len(result), number, np.int32)])
            return _cell(number, result)

        def run(self, piece: Any) -> Result:
            # Built here, since Ray Data answers a failed constructor by starting another actor.
            self.work = self.work or build()
            return self.work(piece)

    Actor.__name__, given = name, _blocks(numbers, pieces)
    given.context.target_max_block_size = None  # A result stays one block.
    actors = min(share.workers, len(numbers))
    done = given.map_batches(
        Actor,
        batch_size=1,
        batch_format="pyarrow",
        compute=ray.data.ActorPoolStrategy(size=actors, max_tasks_in_flight_per_actor=1),
        num_cpus=share.cpus,
        num_gpus=share.gpus,
    )
    done.set_name(f"vista_{name}")
    yield from _checked((block[_NUMBER][0].as_py(), _content(block)) for block in executed(done))
    logging.getLogger("ray.data").info(done.stats())


def executed(pipeline: "ray.data.Dataset") -> Iterator[pa.Table]:
    """Run a pipeline without progress bars, and yield its blocks. It stops with its `cluster`."""
    pipeline.context.enable_progress_bars = False  # Its own copy of the caller's context.
    blocks: Any = pipeline.iter_batches(batch_size=None, batch_format="pyarrow", prefetch_batches=0)
    return closed_on_leaving(iter(blocks))


def _blocks(numbers: Sequence[int], pieces: Iterable[object] | None) -> "ray.data.Dataset":
    import ray.data

    if pieces is None:
        rows = [{_NUMBER: number} for number in numbers]
        return ray.data.from_items(rows, override_num_blocks=len(rows))
    stored: list[Any] = [ray.put(_cell(*each)) for each in zip(numbers, pieces, strict=True)]
    return ray.data.from_arrow_refs(stored)


def _cell(number: int, value: object) -> pa.Table:
    return pa.table({_NUMBER: [number], _PICKLED: pa.array([pickle.dumps(value)], "large_binary")})


def _content(block: pa.Table) -> Any:
    if _PICKLED in block.column_names:
        return pickle.loads(block[_PICKLED][0].as_buffer())
    return block.drop_columns(_NUMBER)


def _attempt(work: Callable[[Any], Any], piece: Any) -> Any:
    """The result, or an error that the user is to be told of."""
    try:
        return work(piece)
    except VistaError as error:
        return error
    except STORAGE_ERRORS as error:
        return OSError(str(error))  # Not all of botocore's errors can be unpickled.


def _checked(results: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    # Wait for the rest before raising: nothing is left writing while the caller cleans up, and
    # the error is the first in order and not the first to happen.
    errors: dict[int, VistaError] = {}
    for number, result in results:
        if isinstance(result, OSError):
            raise result  # At once: each piece that is left would sit through its own retries.
        if isinstance(result, VistaError):
            errors[number] = result
        else:
            yield number, result
    if errors:
        raise errors[min(errors)]


SMALL_JOB = 1 << 20
"""Up to this many events, starting workers and importing torch in each outlasts their work."""


def runs_in_driver(dataset: Dataset, workers: int | None, device: str) -> bool:
    """Whether the command's own process should run the model, given the user's two settings."""
    if not (dataset.manifest.size <= SMALL_JOB and workers is None and without_a_cluster()):
        return False
    return device == "cpu" or (device == "auto" and not has_gpu())


def cluster_for(
    dataset: Dataset, config: SummarizeConfig, progress: Progress, workspace: Workspace
) -> AbstractContextManager[None]:
    """The cluster that `over_buckets` needs, if it needs one."""
    small = runs_in_driver(dataset, config.actors, config.device)
    return nullcontext() if small else cluster(progress, workspace)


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

    def load(device: str) -> Callable[[int], Result]:
        from vista.platform.inference import Inference

        precision = config.precision
        return work(Inference.load(model, device, precision, config, weights, dataset.catalog))

    if runs_in_driver(dataset, config.actors, config.device):
        from vista.models.runtime import threads

        with threads(own_cpus()):
            yield from map(load("cpu"), range(len(sizes)))
        return
    from vista.platform.cluster.allotment import allot

    share = allot("summarize", config.device, config.actors, without_gpus=len(sizes))

    def build() -> Callable[[int], Result]:
        import torch  # Not above, since the tasks that prepare data need none.

        # One thread per CPU granted, however many the machine has.
        torch.set_num_threads(threads := max(int(share.cpus), 1))
        pa.set_cpu_count(threads)
        return load(share.device)

    # The largest go first, so that the actors finish together.
    order = sorted(range(len(sizes)), key=lambda bucket: -sizes[bucket])
    for _, result in on_actors(build, order, share, "validate" if buckets else "summarize"):
        yield result
