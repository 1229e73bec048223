"""Writing to the primaries. Every write is safe to repeat, and safe beside other writers."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain, compress, islice
from typing import Any

import redis
from redis.exceptions import ClusterCrossSlotError, NoPermissionError

from vista.config.steps import DeliveryConfig
from vista.data.hashing import user_key
from vista.errors import VistaError
from vista.store.delivery.cluster_mode import STORE_ERRORS, find_cluster
from vista.store.delivery.keyvalue import FORMAT, HEADER, Keys, StoreState, connection, shard_of
from vista.store.delivery.messages import Change, End, Release, Totals

_BATCH, _BATCH_BYTES = 256, 1 << 22
_LASTING = (redis.AuthenticationError, NoPermissionError, ClusterCrossSlotError)
"""No wait mends these."""

# KEYS: state, totals, forgotten, row. ARGV: model, sequence, user key, fingerprint, packed entry.
# An empty entry deletes the row. A sequence of 0 does so however new the row is.
_WRITE = """
local sequence, entry = tonumber(ARGV[2]), ARGV[5]
local header = redis.call('GETRANGE', KEYS[4], 0, 21)
if sequence == 0 or redis.call('SISMEMBER', KEYS[3], ARGV[3]) == 1 then
  entry = ''
else
  local known = redis.call('HMGET', KEYS[1], 'floor', 'newest')
  if sequence < (tonumber(known[1]) or 0) then return end
  if header ~= '' and sequence < tonumber(header:sub(1, 12)) then return end
  if sequence > (tonumber(known[2]) or 0) then redis.call('HSET', KEYS[1], 'newest', ARGV[2]) end
end
local rows, checksum = 0, 0
if header ~= '' then rows, checksum = -1, 0 - tonumber(header:sub(13, 22)) end
if entry == '' then
  if header == '' then return end
  redis.call('DEL', KEYS[4])
else
  redis.call('SET', KEYS[4], string.format('%012d%010d', sequence, tonumber(ARGV[4])) .. entry)
  rows, checksum = rows + 1, checksum + tonumber(ARGV[4])
end
redis.call('HINCRBY', KEYS[2], ARGV[1] .. ':rows', rows)
redis.call('HINCRBY', KEYS[2], ARGV[1] .. ':checksum', string.format('%d', checksum))
redis.call('HINCRBY', KEYS[1], 'writes', 1)
"""
# KEYS: a hash. ARGV: a field, a sequence, and other fields with values. Only a rise sets them.
_RAISE = """
if tonumber(ARGV[2]) >= (tonumber(redis.call('HGET', KEYS[1], ARGV[1])) or 0) then
  redis.call('HSET', KEYS[1], unpack(ARGV))
end
"""
_COMPLETE = """
if tonumber(ARGV[1]) > (tonumber(redis.call('GET', KEYS[1])) or 0) then
  redis.call('SET', KEYS[1], ARGV[1])
end
"""


class StoreDown(VistaError):
    pass


Command = tuple[str | bytes | float, ...]


class StoreWriter:
    def __init__(
        self, config: DeliveryConfig, origin: str, options: Mapping[str, Any], stack: ExitStack
    ) -> None:
        self.origin = origin
        self.shards: list[redis.Redis | redis.RedisCluster]
        """Each shard's client. In a cluster, all have the same one."""
        self.servers: list[tuple[str, redis.Redis]]
        """The primaries' names and clients, for what concerns a whole server."""
        url = find_cluster(config, options)
        self.keys = Keys.of_shards(config, clustered=bool(url))
        if url:
            cluster = stack.enter_context(redis.RedisCluster.from_url(url, **options))
            nodes = sorted(cluster.get_primaries(), key=lambda node: node.name)
            self.servers = [(node.name, cluster.get_redis_connection(node)) for node in nodes]
            self.shards, self.names = [cluster] * len(self.keys), [url] * len(self.keys)
            self._patterns = Keys.tagged(config.prefix, "*")
        else:
            self.names = [nodes[0] for nodes in config.shards]
            self.servers = [
                (name, stack.enter_context(redis.Redis.from_url(name, **options)))
                for name in self.names
            ]
            self.shards, self._patterns = [client for _, client in self.servers], self.keys[0]
        self._pending: list[tuple[int, Command]] = []
        self._bytes = 0
        self.state()

    @classmethod
    @contextmanager
    def open(
        cls, config: DeliveryConfig, origin: str, options: Mapping[str, Any] | None = None
    ) -> Iterator["StoreWriter"]:
        """`options` are another process's `connection()`, which holds its password."""
        try:
            with ExitStack() as stack:
                yield cls(config, origin, options or connection(), stack)
        except STORE_ERRORS as error:
            kind = VistaError if isinstance(error, _LASTING) else StoreDown
            primaries = ", ".join(nodes[0] for nodes in config.shards)
            raise kind(f"The store at {primaries}: {str(error)[-300:]}") from error

    def state(self) -> StoreState:
        """Over all shards: served by all of them, or by none."""
        places = [f"{number}/{len(self.shards)}" for number in range(1, len(self.shards) + 1)]
        stored = self._on_each(lambda keys: ("HGETALL", keys.state))
        # Only if need be: a full store refuses even a write that would change nothing.
        if self._run(
            (shard, ("HSETNX", self.keys[shard].state, field, value))
            for shard, place in enumerate(places)
            for field, value in (("format", str(FORMAT)), ("origin", self.origin), ("shard", place))
            if field.encode() not in stored[shard]
        ):
            stored = self._on_each(lambda keys: ("HGETALL", keys.state))
        states = [
            StoreState.parse(fields, self.origin, place, name)
            for fields, place, name in zip(stored, places, self.names, strict=True)
        ]
        return StoreState(
            served=min((s.served for s in states), key=lambda each: each.sequence if each else 0),
            switched=states[0].switched,
            newest=max(each.newest for each in states),
            writes=sum(each.writes for each in states),
        )

    def check_eviction(self) -> None:
        """The totals would still match, so evicted users would pass for unknown ones."""
        for name, server in self.servers:
            memory = server.info("memory")
            if memory.get("maxmemory") and "allkeys" in memory.get("maxmemory_policy", ""):
                raise VistaError(f"{name} may evict rows. Set its maxmemory-policy to noeviction.")

    def put(self, change: Change) -> None:
        """Takes effect by the next `flush`, unless the store has something newer."""
        release, row = change.release, change.row or b""
        key = user_key(change.user_id)
        self._queue(release.model_version, release.sequence, key, change.fingerprint, row)

    def flush(self) -> None:
        self._run(self._pending)
        self._pending, self._bytes = [], 0

    def forget(self, keys: Collection[str]) -> None:
        """Remove these users under every model, and refuse their rows from now on."""
        marks = [(at := self._shard_of(key), self.keys[at].forgotten, key) for key in keys]
        try:
            known = self._run((shard, ("SISMEMBER", name, key)) for shard, name, key in marks)
            new = compress(marks, (not each for each in known))
            self._run((shard, ("SADD", name, key)) for shard, name, key in new)
        finally:
            # A full store refuses the mark, and still deletes.
            for model in self.models():
                for key in keys:
                    self._queue(model, 0, key, 0, b"")
            self.flush()

    def models(self) -> set[str]:
        fields = chain.from_iterable(self._on_each(lambda keys: ("HKEYS", keys.totals)))
        return {_text(field).rpartition(":")[0] for field in fields}

    def totals(self, model: str) -> Totals:
        found = self._on_each(lambda keys: ("HMGET", keys.totals, *_total_fields(model)))
        parts = (Totals(rows=int(rows or 0), checksum=int(marks or 0)) for rows, marks in found)
        return sum(parts, Totals())

    def note_end(self, end: End, partition: int) -> None:
        self.flush()
        keys, sequence = self.keys[0], end.release.sequence
        self._run([(0, _raise(keys.state, "ending", sequence, "end", end.model_dump_json()))])
        self._run([(0, _raise(keys.ends, str(partition), sequence))])

    def ended(self) -> End | None:
        """The newest release, if every partition has come to its end."""
        first, keys = self.shards[0], self.keys[0]
        if stored := first.hget(keys.state, "end"):
            end = End.model_validate_json(stored)
            reached = first.hmget(keys.ends, list(map(str, range(end.partitions))))
            if all(int(each or 0) >= end.release.sequence for each in reached):
                return end
        return None

    def begin(self, release: Release) -> None:
        """Refuse older rows from now on, even for users who have none."""
        self._on_each(lambda keys: _raise(keys.state, "floor", release.sequence))

    def serve(self, release: Release) -> None:
        """Tell servers to use this release. Replicas get it after the rows, as it was written."""
        self.begin(release)
        before, model = self.state().served, release.model_version
        fields: list[str | float] = ["served", release.model_dump_json()]
        if before is None or before.model_version != model:
            fields += ["switched", time.time()]
        self._on_each(lambda keys: ("EVAL", _COMPLETE, 1, keys.complete(model), release.sequence))
        self._on_each(lambda keys: _raise(keys.state, "sequence", release.sequence, *fields))

    def recount(self, release: Release, server: int) -> dict[int, Totals]:
        """After every row was written anew: drop a server's others, and total the rest by shard."""
        model, marks = release.model_version, defaultdict[int, dict[str, int]](dict)
        for rows in self._scan(server, model):
            headers = self._run((shard, ("GETRANGE", name, 0, HEADER - 1)) for shard, name in rows)
            for (shard, name), header in zip(rows, headers, strict=True):
                if header and int(header[:12]) < release.sequence:
                    self._queue(model, release.sequence, name.rpartition(":")[2], 0, b"")
                elif header:
                    marks[shard][name] = int(header[12:])  # A scan may give a key twice.
        self.flush()
        return {at: Totals(rows=len(own), checksum=sum(own.values())) for at, own in marks.items()}

    def set_totals(self, model: str, recounts: Collection[Mapping[int, Totals]]) -> None:
        """From the `recount` of every server."""
        rows, checksum = _total_fields(model)
        for shard, keys in enumerate(self.keys):
            own = sum((each[shard] for each in recounts if shard in each), Totals())
            command = "HSET", keys.totals, rows, own.rows, checksum, own.checksum
            self._pending.append((shard, command))
        self.flush()

    def drop(self, model: str) -> None:
        self._on_each(lambda keys: ("DEL", keys.complete(model)))
        for server in range(len(self.servers)):
            for rows in self._scan(server, model):
                self._run((shard, ("UNLINK", name)) for shard, name in rows)
        self._on_each(lambda keys: ("HDEL", keys.totals, *_total_fields(model)))

    def _queue(self, model: str, sequence: int, key: str, fingerprint: int, row: bytes) -> None:
        keys = self.keys[shard := self._shard_of(key)]
        names = keys.state, keys.totals, keys.forgotten, keys.row(model, key)
        # With its text each time: any node of a cluster may be a new one that lacks the script.
        command = "EVAL", _WRITE, len(names), *names, model, sequence, key, fingerprint, row
        self._pending.append((shard, command))
        self._bytes += len(row)
        if len(self._pending) >= _BATCH or self._bytes >= _BATCH_BYTES:
            self.flush()

    def _run(self, commands: Iterable[tuple[int, Command]]) -> list[Any]:
        """Each command's reply from its shard, for one round trip to each server."""
        pipes: dict[int, Any] = {}
        order = []
        for shard, command in commands:
            order.append(client := id(self.shards[shard]))
            if client not in pipes:
                pipes[client] = self.shards[shard].pipeline(transaction=False)
            pipes[client].execute_command(*command)
        replies = {client: iter(pipe.execute()) for client, pipe in pipes.items()}
        return [next(replies[client]) for client in order]

    def _on_each(self, command: Callable[[Keys], Command]) -> list[Any]:
        return self._run(enumerate(map(command, self.keys)))

    def _shard_of(self, key: str) -> int:
        return shard_of(key, len(self.shards))

    def _scan(self, server: int, model: str) -> Iterator[list[tuple[int, str]]]:
        """The shards and names of a server's rows, some at a time."""
        names = map(_text, self.servers[server][1].scan_iter(self._patterns.row(model, "*"), 1000))
        rows = ((self._shard_of(name.rpartition(":")[2]), name) for name in names)
        return iter(lambda: list(islice(rows, 1000)), [])


def _raise(name: str, field: str, sequence: int, *others: str | float) -> Command:
    return "EVAL", _RAISE, 1, name, field, sequence, *others


def _total_fields(model: str) -> tuple[str, str]:
    return f"{model}:rows", f"{model}:checksum"


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else value
