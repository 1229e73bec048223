"""Which snapshot a replica serves, with its model: the workspace's current one, or the store's."""

import logging

from vista.config.load import Config
from vista.files import STORAGE_ERRORS
from vista.platform.scoring.messages import Request
from vista.platform.scoring.queries import answer, encode
from vista.platform.scoring.scorer import Scorer
from vista.store.claims import Claim
from vista.store.keyvalue.reader import StoreReader, Unavailable
from vista.store.workspace import Workspace

logger = logging.getLogger("ray.serve")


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
        self._claim(snapshot)
        self.current = self._load(snapshot), sequence

    @property
    def scorer(self) -> Scorer:
        return self.current[0]

    def poll(self) -> None:
        """Swap in a newer pair, if there is one. A request keeps the scorer that it began with."""
        try:
            (snapshot, sequence), held = self._wanted(), self.current[1]
            # A lagging replica of the store may still name the release before.
            if sequence > held or (self.store is None and sequence != held):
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
