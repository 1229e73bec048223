"""Replicas leave their metrics in the cluster's own key-value store, for one another to read."""

import struct
import time
from collections.abc import Iterator

from ray import serve
from ray.experimental import internal_kv as kv

_NAMESPACE = "vista-metrics"
_TIME = struct.Struct("<d")


class RayPeers:
    def __init__(self, lapse: float) -> None:
        """A replica that has shared nothing for `lapse` seconds is taken for dead."""
        context = serve.get_replica_context()
        self.name, self.lapse = context.replica_id.unique_id, lapse
        self.prefix = f"{context.app_name}/{context.deployment}/".encode()
        self.key = self.prefix + self.name.encode()

    def share(self, page: bytes) -> None:
        kv._internal_kv_put(self.key, _TIME.pack(time.time()) + page, namespace=_NAMESPACE)

    def others(self) -> Iterator[bytes]:
        for key in set(kv._internal_kv_list(self.prefix, namespace=_NAMESPACE)) - {self.key}:
            if stored := kv._internal_kv_get(key, namespace=_NAMESPACE):
                if time.time() < _TIME.unpack_from(stored)[0] + self.lapse:
                    yield stored[_TIME.size :]
                else:
                    kv._internal_kv_del(key, namespace=_NAMESPACE)

    def leave(self) -> None:
        kv._internal_kv_del(self.key, namespace=_NAMESPACE)
