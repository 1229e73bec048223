"""Prometheus metrics. Each series names its replica, and any replica can give them all."""

import struct
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, generate_latest
from prometheus_client.core import Metric
from prometheus_client.parser import text_string_to_metric_families

from vista.platform.cluster.ray_private import ClusterStore
from vista.platform.scoring.scorer import Scorer
from vista.store.live import Live, Round
from vista.store.prepared.sources import SetAside
from vista.store.versioning.workspace import LIVE, Workspace

_LATENCIES = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
STATUSES = ("hit", "stale", "miss", "degraded", "visitor")
_LIVE = {
    "ndcg": ("NDCG@10 in the last judged round.", "system"),
    "ne": ("NE in that round.", "task"),
    "lists": ("Its judged lists that were empty or short.", "length"),
    "events": ("Its judged events.",),
    "alarms": ("The alarms that it raised.",),
    "timestamp_seconds": ("When it was judged.",),
}
_TIME = struct.Struct("<d")


class Peers:
    """Replicas leave their metrics in the cluster's key-value store, for one another to read."""

    def __init__(self, context: Any, lapse: float) -> None:
        """A replica that has shared nothing for `lapse` seconds is taken for dead."""
        self.store = ClusterStore("vista-metrics")
        self.name, self.lapse = context.replica_id.unique_id, lapse
        self.prefix = f"{context.app_name}/{context.deployment}/".encode()
        self.key = self.prefix + self.name.encode()

    def share(self, page: bytes) -> None:
        self.store.put(self.key, _TIME.pack(time.time()) + page)

    def others(self) -> Iterator[bytes]:
        for key in set(self.store.list(self.prefix)) - {self.key}:
            if stored := self.store.get(key):
                if time.time() < _TIME.unpack_from(stored)[0] + self.lapse:
                    yield stored[_TIME.size :]
                else:
                    self.store.delete(key)

    def leave(self) -> None:
        self.store.delete(self.key)


class Metrics:
    def __init__(self, replica: str, scorer: Callable[[], Scorer]) -> None:
        self.replica, self.scorer = replica, scorer
        self.registry = CollectorRegistry(auto_describe=False)

        def metric(kind: Any, name: str, about: str, *labels: str, **options: Any) -> Any:
            return kind(name, about, ["replica", *labels], registry=self.registry, **options)

        latency = metric(Histogram, "vista_score_seconds", "Time to answer.", buckets=_LATENCIES)
        self.latency = latency.labels(replica)
        answers = metric(Counter, "vista_scores", "Answers, by summary.", "status")
        self.answers = {status: answers.labels(replica, status) for status in STATUSES}
        lists = metric(Counter, "vista_lists", "Lists, by their length against top_k.", "length")
        self.lists = {
            length: lists.labels(replica, length) for length in ("full", "short", "empty")
        }
        self._errors = metric(Counter, "vista_errors", "Failures, by code.", "code")
        unread = "Log sources that the last scheduled round could not read."
        self._set_aside = metric(Gauge, "vista_sources_set_aside", unread)
        self._held = metric(Gauge, "vista_model_held", "Whether a new model was held back.")
        self._live = {
            name: metric(Gauge, f"vista_live_{name}", *each) for name, each in _LIVE.items()
        }
        self._age = metric(Gauge, "vista_snapshot_age_seconds", "Age of the snapshot.")
        self._pair = metric(Info, "vista_serving", "The pair being served.")
        self._shown: set[tuple[str, ...]] = set()
        self._live_key: str | None = None

    def watch(self, workspace: Workspace) -> None:
        """Read what the schedule reports. This blocks, so no scrape does it."""
        self._set_aside.labels(self.replica).set(len(SetAside.of(workspace).sources))
        self._held.labels(self.replica).set(workspace.pointer("models").held_back is not None)
        file = workspace.root / LIVE
        # The series is long, and parsing it holds up requests.
        if file.is_file() and (key := file.fs.ukey(file.path)) != self._live_key:
            self._show(Live.of(workspace).rounds[-1])
            self._live_key = key

    def _show(self, last: Round) -> None:
        values: dict[tuple[str, ...], float] = {
            ("events",): last.events,
            ("alarms",): len(last.alarms),
            ("timestamp_seconds",): last.judged_at,
            ("lists", "empty"): last.empty_lists,
            ("lists", "short"): last.short_lists,
        }
        values |= {("ndcg", system): each.ndcg.mean for system, each in last.lists.items()}
        values |= {("ne", task): each.mean for task, each in last.ne.items()}
        for name, *labels in self._shown - values.keys():
            self._live[name].remove(self.replica, *labels)
        for (name, *labels), value in values.items():
            self._live[name].labels(self.replica, *labels).set(value)
        self._shown = set(values)

    def error(self, code: int) -> None:
        self._errors.labels(self.replica, code).inc()

    def page(self, others: Iterable[bytes] = ()) -> bytes:
        scorer = self.scorer()
        self._pair.labels(self.replica).info(scorer.stamps)
        self._age.labels(self.replica).set(scorer.manifest.age_seconds)
        families: dict[str, Metric] = {}
        for page in (generate_latest(self.registry), *others):
            for family in text_string_to_metric_families(page.decode()):
                if families.setdefault(family.name, family) is not family:
                    families[family.name].samples += family.samples
        return generate_latest(_Collector(families.values))


@dataclass(eq=False)
class _Collector:
    collect: Callable[[], Iterable[Metric]]
