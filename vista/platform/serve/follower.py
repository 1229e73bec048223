"""Which snapshot a replica serves, with its model: the workspace's current one, or the store's."""

import logging

from vista.config.load import Config
from vista.errors import VistaError
from vista.files import STORAGE_ERRORS
from vista.platform.scoring.messages import Request
from vista.platform.scoring.queries import answer, encode
from vista.platform.scoring.scorer import Scorer
from vista.store.claims import Claim
from vista.store.keyvalue.reader import StoreReader, Unavailable
from vista.store.workspace import Workspace

logger = logging.getLogger("ray.serve")

_LONGEST_PAUSE = 60
"""In polls."""


class Follower:
    def __init__(self, workspace: Workspace, config: Config) -> None:
        self.workspace, self.precision = workspace, config.serve.precision
        self.claim = Claim(workspace)
        self.load_error: str | None = None
        self.claim_error: str | None = None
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
                self.current = self._load(snapshot), sequence
                logger.info("Serving snapshot %s.", snapshot)
                self.load_error = None
        except Exception as error:
            # Whatever is wrong with the new pair, the old one still answers. /readyz shows it.
            if self.load_error != str(error):
                logger.exception("Keeping snapshot %s.", self.scorer.snapshot_id)
            self.load_error = str(error)
        self._claim(self.scorer.snapshot_id)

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

    def _load(self, snapshot: str) -> Scorer:
        scorer = Scorer(
            self.workspace, self.workspace.root / "snapshots" / snapshot, self.precision
        )
        # Builds the id look-ups and warms the kernels before a caller has to wait for either.
        entry = scorer.unknown if self.store else None
        answer(scorer, [encode(scorer, Request(user_id="0", items=["0"]), entry)], 0)
        return scorer

    def _claim(self, *snapshots: str) -> None:
        try:
            self.claim.on(snapshots)
            self.claim_error = None
        except STORAGE_ERRORS as error:
            if self.claim_error is None:
                logger.warning("Retention cannot know what this replica serves: %s", error)
            self.claim_error = str(error)
