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


def _primaries(config):
    """Each one's client."""
    urls = [nodes[0] for nodes in config.delivery.shards]
    with redis.Redis.from_url(urls[0]) as client:
        if client.info("cluster")["cluster_enabled"]:
            slots = client.execute_command("CLUSTER", "SLOTS")
            urls = {f"redis://127.0.0.1:{primary[1]}" for _, _, primary, *_ in slots}
    for url in urls:
        with redis.Redis.from_url(url) as client:
            yield client


def in_store(config, model):
    rows = {}
    for client in _primaries(config):
        for name in client.keys(f"{config.delivery.prefix}:*{model}:*"):
            if (value := client.get(name)) is None:  # Deleted since it was listed.
                continue
            row = msgpack.unpackb(value[22:])
            arrays = (row["summary"], row["recent"]["time"])
            lists = (np.frombuffer(content, kind).tolist() for kind, _, content in arrays)
            rows[name.decode().rpartition(":")[2]] = (row["events"], *lists)
    return rows


def served(config):
    """By the shard that is furthest behind."""
    found = [
        json.loads(client.hget(name, "served") or "{}")
        for client in _primaries(config)
        for name in client.keys(f"{config.delivery.prefix}:*state")
    ]
    return min(found, key=lambda release: release.get("sequence", 0), default={})


def is_up_to_date(workspace, config):
    return served(config).get("sequence") == workspace.pointer("snapshots").sequence


def assert_equal(workspace, config):
    snapshot = workspace.current("snapshots")
    assert served(config)["snapshot_id"] == snapshot.name
    assert in_store(config, served(config)["model_version"]) == in_snapshot(snapshot)
