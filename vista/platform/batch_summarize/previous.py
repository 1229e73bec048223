"""What the last snapshot under the same model has to offer for one bucket."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from vista.data.columns import Array, from_arrow
from vista.data.digests import Digests
from vista.data.histories import Histories
from vista.data.schema import USER
from vista.errors import VistaError
from vista.models.summarizer import State
from vista.store.formats import verify
from vista.store.snapshot import PartReader, Snapshot


class Reusable:
    """The rows of an earlier part that were made from a beginning of the user's history."""

    def __init__(
        self,
        previous: Snapshot | None,
        name: str,
        histories: Histories,
        digests: Digests,
        stack: ExitStack,
    ) -> None:
        self.row = np.full(len(histories), -1)
        self.events = np.full(len(histories), -1)
        """How many of each user's events their row covers; -1 without one."""
        if previous is None or name not in previous.manifest.checksums:
            return
        try:
            verify(previous.folder / name, *previous.manifest.accepted(name))
        except VistaError as error:
            raise VistaError(f"{error} `vista summarize --full` does without it.") from error
        self.reader = PartReader(stack.enter_context((previous.folder / name).open(seeks=True)))
        old = self.reader.columns([USER, "events", "digest"])
        row = pc.index_in(histories.users, old[USER].combine_chunks()).fill_null(-1).to_numpy()
        events = old["events"].to_numpy()[row]
        users = np.flatnonzero((row >= 0) & (events <= histories.events.lengths))
        users = users[digests.of(users, events[users]) == old["digest"].to_numpy()[row[users]]]
        self.row[users], self.events[users] = row[users], events[users]

    def summaries(self, users: Array) -> tuple[Array, Array]:
        table = self.reader.rows(self.row[users], ["summary", "scale"])
        return from_arrow(table["summary"]), from_arrow(table["scale"])

    def states(self, users: Array) -> dict[int, State]:
        users = users[self.row[users] >= 0]
        if len(users) == 0:
            return {}
        blobs = self.reader.rows(self.row[users], ["state"])["state"].to_pylist()
        return {
            int(user): State(int(self.events[user]), torch.tensor(np.frombuffer(blob, "<f4")))
            for user, blob in zip(users, blobs, strict=True)
        }


def state_table(states: dict[int, State], histories: Histories, digests: Digests) -> pa.Table:
    users = np.array(sorted(states))
    events = np.array([states[user].events for user in users])
    blobs = [states[user].values.cpu().numpy().astype("<f4").tobytes() for user in users]
    return pa.table(
        {
            USER: histories.users.take(users),
            "events": events,
            "digest": digests.of(users, events),
            "state": pa.array(blobs, pa.large_binary()),
        }
    )
