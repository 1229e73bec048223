"""The page at `/page`, on which a person tries lists, and the answers to its requests."""

import asyncio
import base64
import hashlib
import random
import re
from importlib.resources import files

from pydantic import BaseModel, Field

from vista.platform.scoring.messages import MOST_RECENT, Id, RecommendRequest
from vista.platform.scoring.preview import Preview, Titles, liked, preview, some_users
from vista.platform.scoring.requests import user_of
from vista.platform.scoring.scorer import Scorer
from vista.platform.serve.service import Service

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


class Previews:
    def __init__(self, service: Service) -> None:
        self.service, self._reading = service, asyncio.Lock()
        self._read: tuple[str, Titles, list[str]] | None = None

    async def answer(self, asked: PageRequest) -> Preview:
        current = self.service.follower.current
        scorer = current[0]
        titles, users = await self._titles_and_users(scorer)
        request = RecommendRequest(
            user_id=random.choice(users or ["0"]) if asked.user_id is None else asked.user_id,
            recent=[liked(scorer, item) for item in asked.clicks],
        )
        query, reply = await self.service.answer_with(current, request)
        return await asyncio.to_thread(preview, scorer, user_of(request), query, reply, titles)

    async def _titles_and_users(self, scorer: Scorer) -> tuple[Titles, list[str]]:
        """Read at a snapshot's first request, so a server whose page is unused never reads them."""
        async with self._reading:
            if self._read is None or self._read[0] != scorer.snapshot_id:
                titles = await asyncio.to_thread(Titles.read, scorer.layout, self.service.data)
                users = await asyncio.to_thread(some_users, scorer.snapshot, _USERS)
                self._read = scorer.snapshot_id, titles, users
            return self._read[1:]
