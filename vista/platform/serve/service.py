"""One replica's state: the current scorer, which it replaces when a snapshot is published."""

import logging
import threading
from itertools import groupby
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from vista.config.steps import ServeConfig
from vista.platform.scoring.messages import Request
from vista.platform.scoring.queries import Query, answer, encode
from vista.platform.scoring.scorer import Scorer
from vista.platform.serve.batcher import Batcher
from vista.store.workspace import Workspace

_BATCH_TOKENS = 2048

logger = logging.getLogger("ray.serve")


class Service:
    def __init__(self, workspace: Workspace, config: ServeConfig) -> None:
        self.workspace, self.config = workspace, config
        self.scorer = self._load()
        self.load_error: str | None = None
        self._batcher = Batcher(self._answer, self._cost)
        self._closed = threading.Event()

        self.registry = registry = CollectorRegistry()
        self.latency = Histogram("vista_score_seconds", "Time to answer.", registry=registry)
        self.answers = Counter(
            "vista_scores", "Answers, by summary.", ["status"], registry=registry
        )
        self.errors = Counter("vista_errors", "Refusals, by code.", ["code"], registry=registry)
        age = Gauge("vista_snapshot_age_seconds", "Age of the snapshot.", registry=registry)
        age.set_function(lambda: self.scorer.manifest.age_seconds)
        threading.Thread(target=self._watch, daemon=True).start()

    async def score(self, request: Request) -> dict[str, Any]:
        # A request stays with the scorer that encoded it, even if another has been swapped in.
        scorer = self.scorer
        response = await self._batcher.submit((scorer, encode(scorer, request)))
        self.answers.labels(response["summary"]["status"]).inc()
        return response

    def close(self) -> None:
        self._closed.set()

    def _answer(self, jobs: list[tuple[Scorer, Query]]) -> list[dict[str, Any]]:
        return [
            response
            for scorer, run in groupby(jobs, key=lambda job: job[0])
            for response in answer(scorer, [query for _, query in run], self.config.stale_seconds)
        ]

    @staticmethod
    def _cost(job: tuple[Scorer, Query]) -> float:
        return (job[0].manifest.seeds + len(job[1].item_ids)) / _BATCH_TOKENS

    def _load(self) -> Scorer:
        scorer = Scorer(self.workspace, self.workspace.require("snapshots"), self.config.precision)
        # Builds the id look-ups and warms the kernels before a caller has to wait for either.
        answer(scorer, [encode(scorer, Request(user_id="0", items=["0"]))], 0)
        return scorer

    def _watch(self) -> None:
        while not self._closed.wait(self.config.poll_seconds):
            try:
                if self.workspace.require("snapshots").name != self.scorer.snapshot_id:
                    self.scorer = self._load()
                    logger.info("Serving snapshot %s.", self.scorer.snapshot_id)
                self.load_error = None
            except Exception as error:
                # Whatever is wrong with the new pair, the old one still answers. /readyz shows it.
                if self.load_error != str(error):
                    logger.exception("Keeping snapshot %s.", self.scorer.snapshot_id)
                self.load_error = str(error)
