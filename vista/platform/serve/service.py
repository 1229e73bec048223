"""One replica: it follows the published snapshots, and scores requests from them in batches."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import Any, Generic, TypeVar

from vista.config.load import Config
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS
from vista.platform.cluster.machine import return_freed_memory
from vista.platform.scoring.messages import (
    RecommendRequest,
    Request,
    SimilarRequest,
    TogetherRequest,
)
from vista.platform.scoring.related import related
from vista.platform.scoring.requests import Query, answer, encode, user_of, warm_lists
from vista.platform.scoring.scorer import Scorer, open_scorer
from vista.platform.serve.metrics import Metrics, Peers
from vista.store.delivery.keyvalue import StoreReader, Unavailable
from vista.store.item_filters import ItemFilters, stamp_of_filters
from vista.store.versioning.lease import Claim
from vista.store.versioning.workspace import Workspace
from vista.timetable import ticking

logger = logging.getLogger("ray.serve")

_LONGEST_PAUSE = 60
"""In polls."""


class Follower:
    def __init__(self, workspace: Workspace, config: Config) -> None:
        self.workspace, self.config, self.claim = workspace, config, Claim(workspace)
        self.load_error: str | None = None
        self.claim_error: str | None = None
        self.filters_error: str | None = None
        self._filters: tuple[str | None, ItemFilters | None] = None, None
        """Those in use, with their stamp."""
        workspace.require("snapshots")
        origin = workspace.pointer("snapshots").origin or ""
        self.store = StoreReader(config.delivery, origin) if config.delivery.store else None
        try:
            snapshot, sequence = self._wanted()
        except Unavailable as error:
            # Any pair can give cold-start scores until the store is there.
            snapshot, sequence = workspace.require("snapshots").name, -1
            self.load_error = str(error)
        self._tried, self._pause, self._skips = (snapshot, sequence), 0, 0
        self.current = self._first(snapshot, sequence)
        self._follow_filters()

    @property
    def scorer(self) -> Scorer:
        return self.current[0]

    def poll(self) -> None:
        """Swap in a newer pair, if there is one. A request keeps the scorer that it began with."""
        try:
            wanted, held = self._wanted(), self.current[1]
            snapshot, sequence = wanted
            # A lagging replica of the store may still name the release before.
            if sequence == held or (self.store is not None and sequence < held):
                self.load_error = None
            elif self._is_due(wanted):
                self._claim(self.scorer.snapshot_id, snapshot)
                self.current = self._load(snapshot, self.scorer), sequence
                return_freed_memory()  # Or the allocator keeps what each load has freed.
                logger.info("Serving snapshot %s.", snapshot)
                self.load_error = None
        except Exception as error:
            # Whatever is wrong with the new pair, the old one still answers. /readyz shows it.
            if self.load_error != str(error):
                logger.exception("Keeping snapshot %s.", self.scorer.snapshot_id)
            self.load_error = str(error)
        self._claim(self.scorer.snapshot_id)
        self._follow_filters()

    def _follow_filters(self) -> None:
        try:
            if (stamp := stamp_of_filters(self.workspace)) != self._filters[0]:
                self.scorer.use_filters(filters := ItemFilters.read(self.workspace))
                self._filters = stamp, filters
            self.filters_error = None
        except Exception as error:
            if self.filters_error != str(error):
                logger.exception("Keeping the item filters as they were.")
            self.filters_error = str(error)
        self.scorer.attributes.problem = self.filters_error

    def _first(self, snapshot: str, sequence: int) -> tuple[Scorer, int]:
        """A replica that replaces another must start, even while the current pair is damaged."""
        history = self.workspace.pointer("snapshots").history
        errors: list[VistaError] = []
        for name in dict.fromkeys([snapshot, *reversed(history)]):
            self._claim(name)
            try:
                return self._load(name), -1 if errors else sequence
            except VistaError as error:
                logger.warning("Passing over snapshot %s: %s", name, error)
                errors.append(error)
                self.load_error = str(errors[0])
        raise errors[0]

    def _is_due(self, wanted: tuple[str, int]) -> bool:
        """Loading is heavy, so a pair that fails is tried at ever longer gaps."""
        if wanted != self._tried:
            self._tried, self._pause, self._skips = wanted, 0, 0
        if self._skips:
            self._skips -= 1
            return False
        self._skips, self._pause = self._pause, min(2 * self._pause + 1, _LONGEST_PAUSE)
        return True

    def _wanted(self) -> tuple[str, int]:
        if self.store:
            release = self.store.served()
            return release.snapshot_id, release.sequence
        pointer = self.workspace.pointer("snapshots")
        return pointer.version or self.workspace.require("snapshots").name, pointer.sequence

    def _load(self, snapshot: str, before: Scorer | None = None) -> Scorer:
        folder, serve = self.workspace.root / "snapshots" / snapshot, self.config.serve
        settings = serve.precision, self.config.data.objective, serve.device
        scorer = open_scorer(self.workspace, folder, *settings, before)
        scorer.use_filters(self._filters[1])
        # Builds the id look-ups and warms the kernels before a caller has to wait for either.
        entry = scorer.unknown if self.store else None
        answer(scorer, [encode(scorer, Request(user_id="0", items=["0"]), entry)], 0)
        if not scorer.no_lists:
            warm_lists(scorer)
        return scorer

    def _claim(self, *snapshots: str) -> None:
        try:
            self.claim.on(snapshots)
            self.claim_error = None
        except STORAGE_ERRORS as error:
            if self.claim_error is None:
                logger.warning("Retention cannot know what this replica serves: %s", error)
            self.claim_error = str(error)


_BATCH_TOKENS = 2048


class Service:
    def __init__(self, workspace: Workspace, config: Config, peers: Peers | None = None) -> None:
        self.config, self.follower = config.serve, Follower(workspace, config)
        self.data = config.data
        self._batcher = Batcher(self._answer, self._cost)
        # These gain nothing from a batch, but they must queue to count towards the overload limit.
        self._related = Batcher[tuple[Scorer, SimilarRequest | TogetherRequest], dict[str, Any]](
            lambda jobs: [related(*job) for job in jobs], lambda _: 1
        )
        self.metrics = Metrics(peers.name if peers else "0", lambda: self.follower.scorer)
        self.peers, self.pending = peers, 0
        self._open = ExitStack()
        self._open.callback(self.follower.claim.drop)
        polls = [self.follower.poll, lambda: self.metrics.watch(workspace)]
        if peers:
            self._open.callback(peers.leave)
            polls.append(lambda: peers.share(self.metrics.page()))
        for poll in polls:
            self._open.enter_context(ticking(self.config.poll_seconds, poll))

    async def score(self, request: Request | RecommendRequest) -> dict[str, Any]:
        return (await self.answer_with(self.follower.current, request))[1]

    async def answer_with(
        self, current: tuple[Scorer, int], request: Request | RecommendRequest
    ) -> tuple[Query, dict[str, Any]]:
        """The request stays with this scorer, even if another is swapped in while it waits."""
        (scorer, sequence), entry, degraded = current, None, False
        if (user := user_of(request)) is None:
            entry = scorer.unknown
        elif store := self.follower.store:
            try:
                entry = await store.get(scorer.manifest.model_version, sequence, user)
            except Unavailable:
                degraded = True
            entry = entry or scorer.unknown
        else:
            entry = scorer.summaries.get(user)
        query = encode(scorer, request, entry)
        response = await self._batcher.submit((scorer, query))
        if degraded:
            response["summary"] = response["summary"] | {"degraded": True}
        status = "visitor" if user is None else response["summary"]["status"]
        self.metrics.answers["degraded" if degraded else status].inc()
        if isinstance(request, RecommendRequest):
            count = len(response["item_ids"])
            self.metrics.lists[
                "full" if count == request.top_k else "short" if count else "empty"
            ].inc()
        return query, response

    async def related(
        self, request: SimilarRequest | TogetherRequest, scorer: Scorer | None = None
    ) -> dict[str, Any]:
        return await self._related.submit((scorer or self.follower.scorer, request))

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
        return (job[0].manifest.seeds + job[1].candidates) / _BATCH_TOKENS


_TURNS = 6
"""About how often the event loop turns while a request gets from its socket to the batcher."""

Job = TypeVar("Job")
Result = TypeVar("Result")


class Batcher(Generic[Job, Result]):
    """A batch is whatever has reached the replica by the time it is idle. There is no timer.

    It runs on the event loop: a thread would only fight it for the replica's CPU.
    """

    def __init__(
        self, run: Callable[[list[Job]], Sequence[Result]], cost: Callable[[Job], float]
    ) -> None:
        """A batch's jobs cost at most 1 together, unless there is only one."""
        self.run, self.cost = run, cost
        self.waiting: deque[tuple[Job, asyncio.Future[Result]]] = deque()

    async def submit(self, job: Job) -> Result:
        loop = asyncio.get_running_loop()
        if not self.waiting:
            loop.call_soon(self._gather, 0, 0)
        self.waiting.append((job, future := loop.create_future()))
        return await future

    def _gather(self, had: int, turns: int) -> None:
        """Drain once the batch is full, or the loop has turned `_TURNS` times with no new job."""
        if len(self.waiting) > had:
            turns = _TURNS if sum(self.cost(job) for job, _ in self.waiting) < 1 else 0
        if turns:
            asyncio.get_running_loop().call_soon(self._gather, len(self.waiting), turns - 1)
        else:
            self._drain()

    def _drain(self) -> None:
        batch = [self.waiting.popleft()]
        total = self.cost(batch[0][0])
        while self.waiting and (total := total + self.cost(self.waiting[0][0])) <= 1:
            batch.append(self.waiting.popleft())
        if self.waiting:
            asyncio.get_running_loop().call_soon(self._drain)
        if not (batch := [(job, future) for job, future in batch if not future.cancelled()]):
            return
        try:
            results = self.run([job for job, _ in batch])
        except Exception as error:
            for _, future in batch:
                future.set_exception(error)
        else:
            for (_, future), result in zip(batch, results, strict=True):
                future.set_result(result)
