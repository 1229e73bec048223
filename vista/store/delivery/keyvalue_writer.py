"""Writing to the primaries. Every write is safe to repeat, and safe beside other writers."""

import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice

import redis

from vista.config.steps import DeliveryConfig
from vista.data.hashing import user_key
from vista.errors import VistaError
from vista.store.delivery.keyvalue import FORMAT, Keys, StoreState, connection, shard_of
from vista.store.delivery.messages import Change, End, Release, Totals

_BATCH, _BATCH_BYTES = 256, 1 << 22
_TIMEOUT = 30.0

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


class StoreWriter:
    def __init__(self, shards: list[redis.Redis], config: DeliveryConfig, origin: str) -> None:
        self.shards, self.keys, self.origin = shards, Keys(config.prefix), origin
        self.names = [nodes[0] for nodes in config.shards]
        self._write, self._raise = map(shards[0].register_script, (_WRITE, _RAISE))
        self._pending: list[tuple[str, int, str, int, bytes]] = []
        self._bytes = 0
        self.state()

    @classmethod
    @contextmanager
    def open(cls, config: DeliveryConfig, origin: str) -> Iterator["StoreWriter"]:
        primaries = [nodes[0] for nodes in config.shards]
        try:
            with ExitStack() as stack:
                clients = (redis.Redis.from_url(url, **connection(_TIMEOUT)) for url in primaries)
                yield cls(list(map(stack.enter_context, clients)), config, origin)
        except redis.RedisError as error:
            lasting = isinstance(
                error, redis.AuthenticationError | redis.exceptions.NoPermissionError
            )
            kind = VistaError if lasting else StoreDown
            raise kind(f"The store at {', '.join(primaries)}: {str(error)[-300:]}") from error

    def state(self) -> StoreState:
        """Over all shards: served by all of them, or by none."""
        states = []
        for number, (shard, name) in enumerate(zip(self.shards, self.names, strict=True)):
            place = f"{number + 1}/{len(self.shards)}"
            stored = shard.hgetall(self.keys.state)
            # Only if need be: a full store refuses even a write that would change nothing.
            for field, value in {"format": FORMAT, "origin": self.origin, "shard": place}.items():
                if field.encode() not in stored:
                    shard.hsetnx(self.keys.state, field, str(value))
                    stored = shard.hgetall(self.keys.state)
            states.append(StoreState.parse(stored, self.origin, place, name))
        return StoreState(
            served=min((s.served for s in states), key=lambda each: each.sequence if each else 0),
            switched=states[0].switched,
            newest=max(each.newest for each in states),
            writes=sum(each.writes for each in states),
        )

    def check_eviction(self) -> None:
        """The totals would still match, so evicted users would pass for unknown ones."""
        for shard, name in zip(self.shards, self.names, strict=True):
            memory = shard.info("memory")
            if memory.get("maxmemory") and "allkeys" in memory.get("maxmemory_policy", ""):
                raise VistaError(f"{name} may evict rows. Set its maxmemory-policy to noeviction.")

    def put(self, change: Change) -> None:
        """Takes effect by the next `flush`, unless the store has something newer."""
        release, row = change.release, change.row or b""
        key = user_key(change.user_id)
        self._queue(release.model_version, release.sequence, key, change.fingerprint, row)

    def flush(self) -> None:
        keys, pipes = self.keys, [shard.pipeline(transaction=False) for shard in self.shards]
        for model, sequence, key, fingerprint, row in self._pending:
            names = [keys.state, keys.totals, keys.forgotten, keys.row(model, key)]
            pipe = pipes[shard_of(key, len(pipes))]
            self._write(names, [model, sequence, key, fingerprint, row], pipe)
        for pipe in pipes:
            pipe.execute()
        self._pending, self._bytes = [], 0

    def forget(self, keys: Collection[str]) -> None:
        """Remove these users under every model, and refuse their rows from now on."""
        try:
            for key in keys:
                shard = self.shards[shard_of(key, len(self.shards))]
                if not shard.sismember(self.keys.forgotten, key):
                    shard.sadd(self.keys.forgotten, key)
        finally:
            # A full store refuses the mark, and still deletes.
            for model in self.models():
                for key in keys:
                    self._queue(model, 0, key, 0, b"")
            self.flush()

    def models(self) -> set[str]:
        fields = (field for shard in self.shards for field in shard.hkeys(self.keys.totals))
        return {_text(field).rpartition(":")[0] for field in fields}

    def totals(self, model: str) -> Totals:
        totals = Totals()
        for shard in self.shards:
            rows, checksum = shard.hmget(self.keys.totals, [f"{model}:rows", f"{model}:checksum"])
            totals += Totals(rows=int(rows or 0), checksum=int(checksum or 0))
        return totals

    def note_end(self, end: End, partition: int) -> None:
        self.flush()
        first, sequence = self.shards[0], end.release.sequence
        self._raise([self.keys.state], ["ending", sequence, "end", end.model_dump_json()], first)
        self._raise([self.keys.ends], [partition, sequence], first)

    def ended(self) -> End | None:
        """The newest release, if every partition has come to its end."""
        if stored := self.shards[0].hget(self.keys.state, "end"):
            end = End.model_validate_json(stored)
            reached = self.shards[0].hmget(self.keys.ends, list(map(str, range(end.partitions))))
            if all(int(each or 0) >= end.release.sequence for each in reached):
                return end
        return None

    def begin(self, release: Release) -> None:
        """Refuse older rows from now on, even for users who have none."""
        for shard in self.shards:
            self._raise([self.keys.state], ["floor", release.sequence], shard)

    def serve(self, release: Release) -> None:
        """Tell servers to use this release. Replicas get it after the rows, as it was written."""
        self.begin(release)
        before = self.state().served
        fields: list[str | float] = ["sequence", release.sequence]
        fields += ["served", release.model_dump_json()]
        if before is None or before.model_version != release.model_version:
            fields += ["switched", time.time()]
        for shard in self.shards:
            shard.eval(_COMPLETE, 1, self.keys.complete(release.model_version), release.sequence)
        for shard in self.shards:
            self._raise([self.keys.state], fields, shard)

    def recount(self, release: Release) -> None:
        """After every row was written anew: drop any others, and take the totals from the rest."""
        model = release.model_version
        for shard in self.shards:
            for names in self._scan(shard, model):
                for name, header in zip(names, self._headers(shard, names), strict=True):
                    if header and int(header[:12]) < release.sequence:
                        self._queue(model, release.sequence, name.rpartition(":")[2], 0, b"")
            self.flush()
            # A scan may give a key twice.
            marks = {
                name: int(header[12:])
                for names in self._scan(shard, model)
                for name, header in zip(names, self._headers(shard, names), strict=True)
                if header
            }
            checksum = sum(marks.values())
            shard.hset(
                self.keys.totals,
                mapping={f"{model}:rows": len(marks), f"{model}:checksum": checksum},
            )

    def drop(self, model: str) -> None:
        for shard in self.shards:
            shard.delete(self.keys.complete(model))
            for names in self._scan(shard, model):
                shard.unlink(*names)
            shard.hdel(self.keys.totals, f"{model}:rows", f"{model}:checksum")

    def _queue(self, model: str, sequence: int, key: str, fingerprint: int, row: bytes) -> None:
        self._pending.append((model, sequence, key, fingerprint, row))
        self._bytes += len(row)
        if len(self._pending) >= _BATCH or self._bytes >= _BATCH_BYTES:
            self.flush()

    def _scan(self, shard: redis.Redis, model: str) -> Iterator[list[str]]:
        names = map(_text, shard.scan_iter(self.keys.row(model, "*"), 1000))
        return iter(lambda: list(islice(names, 1000)), [])

    @staticmethod
    def _headers(shard: redis.Redis, names: Iterable[str]) -> list[bytes]:
        pipe = shard.pipeline(transaction=False)
        for name in names:
            pipe.getrange(name, 0, 21)
        return pipe.execute()


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else value
