"""One of two ranks that hold each kind of table against one worker's plain tables."""

import operator
import os
import sys

import numpy as np
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp

from vista.legacy.signals.trends import mapped
from vista.platform.cluster.world import World
from vista.platform.train.sharded import Sharded
from vista.platform.train.state import save_in_background
from vista.platform.train.tables import Replicated

ROWS, DIM, CPU = {"item_id": 20_001, "feature:a.b": 1}, 8, torch.device("cpu")


def work(step, rank):
    generator = torch.Generator().manual_seed(2 * step + rank)
    count = 1 if (step, rank) == (1, 1) else 40
    ids = {"item_id": (torch.randint(0, 60, (count,), generator=generator) * 333).unique()}
    ids["feature:a.b"] = torch.zeros(1, dtype=torch.int64)
    # Equal in every column, so that column-wise shards see the same mean square as a whole row.
    sizes = {name: torch.randn(len(rows), 1, generator=generator) for name, rows in ids.items()}
    return ids, {name: size.repeat(1, DIM) for name, size in sizes.items()}


def step_alone(oracle, step):
    ids, gradients = {}, {}
    for name, rows in ROWS.items():
        gradients[name] = torch.zeros(rows, DIM)
        for each, gradient in (work(step, rank) for rank in range(2)):
            gradients[name].index_add_(0, each[name], gradient[name])
        ids[name] = torch.arange(rows)
    oracle.lookup(ids, 0.1 / (step + 1))
    oracle.update(gradients)


def main(folder, rank):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    group = dist.new_group(backend="gloo")
    for sharding in ("planner", "table_wise", "row_wise", "column_wise", "replicated"):

        def build(seed, sharding=sharding):
            if sharding == "replicated":
                return Replicated(ROWS, DIM, seed, CPU, World.current())
            return Sharded(ROWS, DIM, seed, CPU, sharding)

        tables, oracle = build(0), Replicated(ROWS, DIM, 0, CPU, World())
        for step in range(4):
            if step == 2:
                saving = save_in_background(tables.state(), f"{folder}/{sharding}", group)
                for shard in tables.shards(replicas=True):
                    shard.values.zero_()
                saving.result()
                tables = build(1)
                dcp.load(tables.state(), checkpoint_id=f"{folder}/{sharding}")
            ids, gradients = work(step, rank)
            torch.testing.assert_close(tables.lookup(ids, 0.1 / (step + 1)), oracle.lookup(ids))
            tables.update(gradients)
            step_alone(oracle, step)
        tables.fill_untrained()
        oracle.fill_untrained()
        ids["item_id"] = torch.tensor([0, 1, 333, 20_000])
        found = tables.lookup(ids)
        torch.testing.assert_close(found, oracle.lookup(ids))
        assert [torch.equal(row, found["item_id"][0]) for row in found["item_id"]] == [1, 1, 0, 1]
        held = torch.tensor(sum(shard.values.numel() for shard in tables.shards()))
        assert World.current().sum(held) == sum(ROWS.values()) * DIM
    assert World.current().reduce([rank], operator.add) == [0, 1]
    assert mapped(World.current(), [np.ones(2, np.float32)] * 2).tolist() == [1] * 4
    dist.barrier()
    # Gloo's threads can abort an interpreter that is shutting down, after every check has passed.
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
