"""The page at `/page`, on which a person tries lists, and the answers to its requests."""

import asyncio
import base64
import hashlib
import random
import re
from dataclasses import dataclass
from importlib.resources import files
from itertools import compress

from pydantic import BaseModel, Field

from vista.data.columns import Array
from vista.data.schema import ITEM
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS
from vista.platform.scoring.fields import read_ids
from vista.platform.scoring.messages import MOST_RECENT, Id, RecommendRequest, TogetherRequest
from vista.platform.scoring.preview import Preview, Titles, liked, preview, some_users
from vista.platform.scoring.scorer import Scorer
from vista.platform.serve.service import Service
from vista.store.prepared.dataset import DatasetManifest

HTML = (files("vista.platform.serve") / "page.html").read_text()
_SCRIPT = hashlib.sha256(re.findall("<script>(.*)</script>", HTML, re.S)[0].encode()).digest()
POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; connect-src 'self'; frame-ancestors 'none'; "
    f"script-src 'sha256-{base64.b64encode(_SCRIPT).decode()}'"
)
_USERS = 1000


class PageRequest(BaseModel, extra="forbid"):
    user_id: Id = None
    """Unset, a random user's."""
    clicks: list[Id] = Field(default=[], max_length=MOST_RECENT)


class PageReply(Preview):
    clicked: int
    """How many of the newest events stand for the request's clicks."""


@dataclass(frozen=True)
class _Background:
    """What the page needs besides the scorer."""

    snapshot_id: str
    titles: Titles
    users: list[str]
    stepwise: bool


class Previews:
    def __init__(self, service: Service) -> None:
        self.service, self._reading = service, asyncio.Lock()
        self._known: _Background | None = None

    async def answer(self, asked: PageRequest) -> PageReply:
        current = self.service.follower.current
        scorer = current[0]
        known = await self._background(scorer)
        rows = [row for i in asked.clicks for row in liked(scorer, i, stepwise=known.stepwise)]
        given = random.choice(known.users or ["0"]) if asked.user_id is None else asked.user_id
        (user,) = read_ids("user_id", [given])
        request = RecommendRequest(user_id=given, recent=rows[-MOST_RECENT:], explain=True)
        query, reply = await self.service.answer_with(current, request)
        partners = await self._partners(scorer, query.entry.recent[ITEM])
        shown = await asyncio.to_thread(preview, scorer, user, query, reply, known.titles, partners)
        return PageReply(**dict(shown), clicked=len(rows))

    async def _partners(self, scorer: Scorer, recent: Array) -> list[str]:
        """Of the last of these item rows, without the popular items that fill a list."""
        if scorer.no_partners or not recent.any():
            return []
        request = TogetherRequest(items=scorer.few_item_ids(recent[recent > 0][-1:]), top_k=5)
        reply = await self.service.related(request, scorer)
        return list(compress(reply["item_ids"], reply["scores"]["strength"]))

    async def _background(self, scorer: Scorer) -> _Background:
        """Read at a snapshot's first request, so a server whose page is unused never reads it."""
        async with self._reading:
            if self._known is None or self._known.snapshot_id != scorer.snapshot_id:
                self._known = await asyncio.to_thread(self._read, scorer)
            return self._known

    def _read(self, scorer: Scorer) -> _Background:
        try:
            data = self.service.follower.workspace.require("data")
            stepwise = DatasetManifest.read(data).funnel is not None
        except (VistaError, *STORAGE_ERRORS):
            # A server needs no access to the prepared data, and only that records a funnel.
            stepwise = scorer.schema.actions and scorer.layout.window > 0
        titles = Titles.read(scorer.layout, self.service.data)
        users = some_users(scorer.snapshot, _USERS)
        return _Background(scorer.snapshot_id, titles, users, stepwise)
