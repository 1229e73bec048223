"""One replica: it finds the user's summary, scores in batches, and counts what it answered."""

from contextlib import ExitStack
from itertools import groupby
from typing import Any

from vista.config.load import Config
from vista.platform.scoring.messages import Request
from vista.platform.scoring.queries import Query, answer, encode, user_of
from vista.platform.scoring.scorer import Scorer
from vista.platform.serve.batcher import Batcher
from vista.platform.serve.follower import Follower
from vista.platform.serve.metrics import Metrics, Peers
from vista.store.keyvalue.reader import Unavailable
from vista.store.workspace import Workspace
from vista.ticker import ticking

_BATCH_TOKENS = 2048


class Service:
    def __init__(self, workspace: Workspace, config: Config, peers: Peers | None = None) -> None:
        self.config, self.follower = config.serve, Follower(workspace, config)
        self._batcher = Batcher(self._answer, self._cost)
        self.metrics = Metrics(peers.name if peers else "0", lambda: self.follower.scorer)
        self.peers, self.pending = peers, 0
        self._open = ExitStack()
        self._open.callback(self.follower.claim.drop)
        self._open.enter_context(ticking(self.config.poll_seconds, self.follower.poll))
        if peers:
            self._open.callback(peers.leave)
            share = ticking(self.config.poll_seconds, lambda: peers.share(self.metrics.page()))
            self._open.enter_context(share)

    async def score(self, request: Request) -> dict[str, Any]:
        # A request stays with this scorer, even if another is swapped in while it waits.
        (scorer, sequence), entry, degraded = self.follower.current, None, False
        if store := self.follower.store:
            try:
                entry = await store.get(scorer.manifest.model_version, sequence, user_of(request))
            except Unavailable:
                degraded = True
            entry = entry or scorer.unknown
        response = await self._batcher.submit((scorer, encode(scorer, request, entry)))
        if degraded:
            response["summary"] = response["summary"] | {"degraded": True}
        self.metrics.answers["degraded" if degraded else response["summary"]["status"]].inc()
        return response

    def close(self) -> None:
        self._open.close()

    def _answer(self, jobs: list[tuple[Scorer, Query]]) -> list[dict[str, Any]]:
        return [
            response
            for scorer, run in groupby(jobs, key=lambda job: job[0])
            for response in answer(scorer, [query for _, query in run], self.config.stale_seconds)
        ]

    @staticmethod
    def _cost(job: tuple[Scorer, Query]) -> float:
        return (job[0].manifest.seeds + len(job[1].item_ids)) / _BATCH_TOKENS
