"""Run a trained model over every bucket of the prepared data, on Ray Data actors."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from vista.config.steps import SummarizeConfig
from vista.files import Location
from vista.platform.compute import use_granted_cpus
from vista.platform.fan_out import on_actors
from vista.platform.inference import Inference
from vista.platform.resources import allot
from vista.store.dataset import Dataset
from vista.store.model_manifest import Weights

Result = TypeVar("Result")


def over_buckets(
    work: Callable[[Inference], Callable[[int], Result]],
    dataset: Dataset,
    model: Location,
    config: SummarizeConfig,
    weights: Weights = "published",
) -> Iterator[Result]:
    sizes = [bucket.size for bucket in dataset.manifest.buckets]
    share = allot("summarize", config.device, config.actors, without_gpus=len(sizes))

    def build() -> Callable[[int], Result]:
        use_granted_cpus()
        return work(Inference.load(model, share.device, config.precision, config, weights))

    # The largest go first, so that the actors finish together.
    order = sorted(range(len(sizes)), key=lambda bucket: -sizes[bucket])
    actors = min(share.workers, len(sizes))
    for _, result in on_actors(build, order, actors=actors, cpus=share.cpus, gpus=share.gpus):
        yield result
