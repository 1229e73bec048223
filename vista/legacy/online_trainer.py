"""What each worker runs for `vista train --online`."""

from vista.legacy.stored import read_neighbours
from vista.legacy.trainer import Trainer
from vista.platform.train.online_trainer import Continuing


class OnlineTrainer(Continuing, Trainer):
    """Carries a published model on through the events that are new to it, in one pass.

    The calibration stays the parent's: one fitted on the held-out events would flatter the new
    model in the comparison on those same events.
    """

    def _fit(self) -> None:
        state = self.state
        if state.checkpoint is None:
            self._load_tables()
            self.neighbours = read_neighbours(self.parent_folder)
            if self.neighbours:
                state.neighbours_weights = tuple(self.neighbours.weights[:, 0].tolist())
            self._save()
        for step in self.feed.epoch(state.position):
            self._step(step, "the new events")
            if state.steps % self.config.checkpoint_every == 0:
                self._save()
        state.validated_at = state.steps
        self._save(best=True)

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        return self.weights.average.calibration.T.tolist()
