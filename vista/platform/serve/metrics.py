"""Prometheus metrics. Each series names its replica, and any replica can give them all."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families

from vista.platform.scoring.scorer import Scorer
from vista.store.prepared.sources import read_set_aside
from vista.store.versioning.workspace import Workspace

_LATENCIES = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
STATUSES = ("hit", "stale", "miss", "degraded")


class Peers(Protocol):
    """The deployment's replicas."""

    name: str

    def share(self, page: bytes) -> None: ...

    def others(self) -> Iterable[bytes]: ...

    def leave(self) -> None: ...


class Metrics:
    def __init__(self, replica: str, scorer: Callable[[], Scorer]) -> None:
        self.replica, self.scorer = replica, scorer
        self.registry = registry = CollectorRegistry(auto_describe=False)
        self.latency = Histogram(
            "vista_score_seconds",
            "Time to answer.",
            ["replica"],
            registry=registry,
            buckets=_LATENCIES,
        ).labels(replica)
        answers = Counter(
            "vista_scores", "Answers, by summary.", ["replica", "status"], registry=registry
        )
        self.answers = {status: answers.labels(replica, status) for status in STATUSES}
        self._errors = Counter(
            "vista_errors", "Failures, by code.", ["replica", "code"], registry=registry
        )
        self._set_aside = Gauge(
            "vista_sources_set_aside",
            "Log sources that the last scheduled round could not read.",
            ["replica"],
            registry=registry,
        )
        registry.register(_Collector(self._served))

    def watch(self, workspace: Workspace) -> None:
        """Read what the schedule reports. This blocks, so no scrape does it."""
        self._set_aside.labels(self.replica).set(len(read_set_aside(workspace)))

    def error(self, code: int) -> None:
        self._errors.labels(self.replica, code).inc()

    def page(self, others: Iterable[bytes] = ()) -> bytes:
        families: dict[str, Metric] = {}
        for page in (generate_latest(self.registry), *others):
            for family in text_string_to_metric_families(page.decode()):
                if families.setdefault(family.name, family) is not family:
                    families[family.name].samples += family.samples
        return generate_latest(_Collector(families.values))

    def _served(self) -> Iterator[Metric]:
        scorer, labels = self.scorer(), ["replica"]
        age = GaugeMetricFamily("vista_snapshot_age_seconds", "Age of the snapshot.", labels=labels)
        age.add_metric([self.replica], scorer.manifest.age_seconds)
        pair = InfoMetricFamily("vista_serving", "The pair being served.", labels=labels)
        versions = {
            "model_version": scorer.manifest.model_version,
            "snapshot_id": scorer.snapshot_id,
        }
        pair.add_metric([self.replica], versions)
        yield from (age, pair)


class _Collector:
    def __init__(self, families: Callable[[], Iterable[Metric]]) -> None:
        self.families = families

    def collect(self) -> Iterable[Metric]:
        return self.families()
