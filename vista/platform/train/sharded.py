"""Embedding tables sharded over the workers by TorchRec. Only this file imports it."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from fbgemm_gpu.split_embedding_configs import EmbOptimType
from torch import Tensor
from torchrec import EmbeddingCollection, EmbeddingConfig, KeyedJaggedTensor
from torchrec.distributed.comm_ops import set_gradient_division
from torchrec.distributed.embedding import EmbeddingCollectionSharder
from torchrec.distributed.model_parallel import DistributedModelParallel
from torchrec.distributed.planner import EmbeddingShardingPlanner, ParameterConstraints, Topology
from torchrec.distributed.planner.types import PlannerError

from vista.data.tensors import tensor
from vista.errors import VistaError
from vista.ops.torch_private import shard_placement
from vista.platform.cluster.world import World
from vista.platform.train.tables import EPSILON, initialize
from vista.store.models.weights import Shard

# Column-wise shards each keep their own Adagrad sums, which ties the run to its worker count.
_PLANNED = ["table_wise", "row_wise"]
# A lookup's ids are split into this many bags. TorchRec needs the same number on every worker, and
# FBGEMM's GPU kernels are parallel over them.
_BAGS = 256


class Sharded:
    """`TrainableTables` as a TorchRec `EmbeddingCollection`, with fused row-wise Adagrad."""

    def __init__(
        self,
        rows: Mapping[str, int],
        dim: int,
        seed: int,
        device: torch.device,
        sharding: str,
        scale: float | None = None,
    ) -> None:
        # Tables become module attributes, and a column's name may hold a dot.
        self.keys = {name: f"table{number}" for number, name in enumerate(rows)}
        configs = [
            EmbeddingConfig(
                name=key, embedding_dim=dim, num_embeddings=rows[name], feature_names=[key]
            )
            for name, key in self.keys.items()
        ]
        collection = EmbeddingCollection(configs, device=torch.device("meta"))
        sharder = EmbeddingCollectionSharder(
            fused_params={"optimizer": EmbOptimType.EXACT_ROWWISE_ADAGRAD, "eps": EPSILON}
        )
        constraint = ParameterConstraints(
            sharding_types=_PLANNED if sharding == "planner" else [sharding],
            compute_kernels=["fused"],
            min_partition=max(dim // dist.get_world_size() // 4 * 4, 4),
        )
        topology = Topology(
            world_size=dist.get_world_size(),
            local_world_size=int(os.environ.get("LOCAL_WORLD_SIZE", dist.get_world_size())),
            compute_device=device.type,
            hbm_cap=torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else None,
        )
        planner = EmbeddingShardingPlanner(
            topology, constraints=dict.fromkeys(self.keys.values(), constraint)
        )
        try:
            plan = planner.collective_plan(collection, [sharder], dist.group.WORLD)
        except PlannerError as error:
            raise VistaError(
                f"TorchRec cannot place the embedding tables. Add workers, lower model.dim or "
                f"set data.hash_rows. {error}"
            ) from error
        # The planner takes a worker's GPU from its rank. Ray's differs on uneven or large nodes.
        devices = World.current().gather(str(device))
        for tables in plan.plan.values():
            for table in tables.values():
                for shard in table.sharding_spec.shards:
                    rank = shard.placement.rank()
                    shard.placement = shard_placement(rank, devices[rank])
        set_gradient_division(False)
        self.module = DistributedModelParallel(
            collection, device=device, plan=plan, sharders=[sharder], init_data_parallel=False
        )
        self.rows: dict[str, Tensor] = {}
        numbers = {name: number for number, name in enumerate(rows)}
        for shard in self.shards():
            initialize(shard, numbers[shard.table], (rows[shard.table], dim), seed, scale)

    def lookup(self, ids: Mapping[str, Tensor], learning_rate: float = 0) -> dict[str, Tensor]:
        optimizer = self.module.fused_optimizer
        for group in optimizer.param_groups:
            group["lr"] = learning_rate
        optimizer.step()  # This only hands the rate to the kernels, which step in `backward`.
        values, bags = [ids[name] for name in self.keys], np.arange(_BAGS)
        lengths = [len(each) // _BAGS + (bags < len(each) % _BAGS) for each in values]
        features = KeyedJaggedTensor(
            keys=list(self.keys.values()),
            values=torch.cat(values),
            lengths=tensor(np.concatenate(lengths, dtype=np.int32), values[0].device),
            length_per_key=[len(each) for each in values],
        )
        found = self.module(features).wait()
        self.rows = {name: found[key].values() for name, key in self.keys.items()}
        return {name: rows.detach() for name, rows in self.rows.items()}

    def update(self, gradients: Mapping[str, Tensor]) -> None:
        torch.autograd.backward(list(self.rows.values()), [gradients[name] for name in self.rows])

    @torch.no_grad()
    def fill_untrained(self) -> None:
        zero = torch.zeros(1, dtype=torch.int64, device=self.module.device)
        unknown = self.lookup(dict.fromkeys(self.keys, zero))
        for shard in self.shards():
            row = unknown[shard.table][0, shard.column :]
            shard.values[shard.squares == 0] = row[: shard.values.shape[1]]

    def state(self) -> dict[str, Any]:
        weights = self.module.state_dict()
        squares = self.module.fused_optimizer.state_dict()["state"]
        paths = {name: (f"embeddings.{key}.weight", key) for name, key in self.keys.items()}
        return {
            "weights": {name: weights[path] for name, (path, _) in paths.items()},
            # A worker has no optimizer state for a table that it holds no part of.
            "squares": {
                name: squares[path][f"{key}.momentum1"]
                for name, (path, key) in paths.items()
                if squares.get(path)
            },
        }

    def shards(self, *, replicas: bool = False) -> Iterator[Shard]:
        state = self.state()
        for name, squares in state["squares"].items():
            shards = state["weights"][name].local_shards(), squares.local_shards()
            for weights, sums in zip(*shards, strict=True):
                row, column = weights.metadata.shard_offsets
                yield Shard(name, row, column, weights.tensor.detach(), sums.tensor.detach())
