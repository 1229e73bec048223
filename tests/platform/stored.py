"""What a store holds and what a snapshot holds, read without the code that delivers."""

import hashlib
import json

import msgpack
import numpy as np
import pyarrow.parquet as pq
import redis


def key_of(user):
    return hashlib.blake2b(user.encode(), digest_size=16).hexdigest()


def in_snapshot(folder):
    table = pq.read_table(
        f"{folder}/summaries", columns=["user_id", "events", "summary", "recent/time"]
    )
    return {
        key_of(user): tuple(rest) for user, *rest in (row.values() for row in table.to_pylist())
    }


def in_store(config, model):
    rows = {}
    for nodes in config.delivery.shards:
        with redis.Redis.from_url(nodes[0]) as client:
            names = client.keys(f"{config.delivery.prefix}:{model}:*")
            for name, value in zip(names, client.mget(names), strict=True):
                if value is None:  # Deleted since it was listed.
                    continue
                row = msgpack.unpackb(value[22:])
                arrays = (row["summary"], row["recent"]["time"])
                lists = (np.frombuffer(content, kind).tolist() for kind, _, content in arrays)
                rows[name.decode().rpartition(":")[2]] = (row["events"], *lists)
    return rows


def served(config):
    with redis.Redis.from_url(config.delivery.shards[-1][0]) as client:
        return json.loads(client.hget(f"{config.delivery.prefix}:state", "served") or "{}")


def is_up_to_date(workspace, config):
    return served(config).get("sequence") == workspace.pointer("snapshots").sequence


def assert_equal(workspace, config):
    snapshot = workspace.current("snapshots")
    assert served(config)["snapshot_id"] == snapshot.name
    assert in_store(config, served(config)["model_version"]) == in_snapshot(snapshot)
