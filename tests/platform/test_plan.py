import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import on_workers
from vista.config.model import ModelConfig
from vista.config.steps import TrainConfig
from vista.data.columns import offsets_of, ranges
from vista.data.examples import training_examples
from vista.data.histories import Histories, Packed
from vista.platform.train.groups import GROUP_SIZE
from vista.platform.train.plan import rounds_of, shares_of, steps_of

HISTORIES = {"short": 20, "long": 12_000}


@pytest.mark.parametrize("kind", HISTORIES)
@pytest.mark.parametrize("workers", [8, 64])
def test_of_200_million_events_each_worker_reads_its_share(kind, workers):
    sizes = np.random.default_rng(0).poisson(2e8 / 256 / HISTORIES[kind], 256) * HISTORIES[kind]
    read = np.zeros(workers)
    for buckets in rounds_of(sizes, GROUP_SIZE, workers, [0, 0]):
        held = [sizes[list(share.buckets)].sum() for share in shares_of(buckets, sizes, workers)]
        assert max(held) <= 1.2 * GROUP_SIZE
        read += held
    assert read.max() <= 1.2 * sizes.sum() / workers


def work_by_step(lengths):
    """`[workers, steps, 3]`: passes, tokens and rows, given each worker's histories' lengths."""
    model, train = ModelConfig(), TrainConfig(batch_size=1024)

    def work(world):
        own, rng = lengths[world.rank], np.random.default_rng(world.rank)
        time, offsets = ranges(np.zeros_like(own), own)
        histories = Histories(pa.nulls(len(own)), Packed({"time": time}, offsets), {})
        examples = training_examples(histories, offsets[1:] - own // 10, model, train, rng)
        plan = steps_of(examples, (train.batch_size, train.batch_events), world, rng, [0])
        rows, passes = examples.pass_targets, np.diff(examples.passes)
        assert sorted(np.concatenate(plan)) == list(range(len(passes)))
        tokens = examples.pass_events + rows + passes * (model.seeds + model.recent)
        return [(len(step), tokens[step].sum(), rows[step].sum()) for step in plan]

    return np.array(on_workers(len(lengths), work))


@pytest.mark.parametrize("kind", HISTORIES)
@pytest.mark.parametrize("workers", [8, 64])
def test_every_worker_has_about_as_much_work_in_every_step(workers, kind):
    lengths = np.random.default_rng(0).geometric(1 / 20, (workers, 2000))
    work = work_by_step(lengths if kind == "short" else np.full((workers, 12), 12_000))
    assert work[..., 0].min() > 0
    assert (work[..., 1:].max(0) <= 1.15 * work[..., 1:].mean(0)).all()
    assert work[..., 2].mean() > 900  # The batch is a worker's, however many there are.


@given(st.lists(st.integers(0, 50), min_size=1, max_size=20), st.integers(1, 9), st.integers(1, 99))
def test_each_row_of_each_bucket_falls_to_one_worker(sizes, workers, most):
    sizes, offsets = np.array(sizes), offsets_of(sizes)
    held = np.zeros(sizes.sum(), int)
    for buckets in rounds_of(sizes, most, workers, [1]):
        for share in shares_of(buckets, sizes, workers):
            for bucket in share.buckets:
                places = np.arange(sizes[bucket]) / sizes[bucket]
                held[offsets[bucket] : offsets[bucket + 1]] += share.holds(bucket, places)
    assert (held == 1).all()
