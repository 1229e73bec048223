"""What each worker runs for `vista train --online`."""

from vista.models.vista import Vista
from vista.platform.train.feed import Step
from vista.platform.train.tables import Prior
from vista.platform.train.trainer import Trainer
from vista.store.models.manifests import Parent
from vista.store.models.weights import (
    PRIOR,
    load_shards,
    read_dense,
    read_neighbours,
    read_tensors,
)

_WARM_UP = 5


class OnlineTrainer(Trainer):
    """Carries a published model on through the events that are new to it, in one pass.

    The calibration stays the parent's: one fitted on the held-out events would flatter the new
    model in the comparison on those same events.
    """

    @property
    def parent(self) -> Parent:
        assert self.run.parent
        return self.run.parent

    def _prior(self) -> Prior | None:
        stored = dict(read_tensors(self.parent.folder(self.folder), "validated", PRIOR))
        return Prior(**stored) if stored else None

    def _new_model(self) -> Vista:
        checkpoint = self.config.activation_checkpointing
        return read_dense(self.parent.folder(self.folder), checkpoint=checkpoint)

    def _fit(self) -> None:
        state, tables = self.state, self.weights.tables
        if state.checkpoint is None:
            load_shards(self.parent.folder(self.folder), list(tables.shards(replicas=True)))
            # New ids start as the unknown one, which is how the parent scores them.
            tables.fill_untrained()
            self.neighbours = read_neighbours(self.parent.folder(self.folder))
            if self.neighbours:
                state.neighbours_weights = tuple(self.neighbours.weights[:, 0].tolist())
            state.parent_metrics = self._metrics()
            self._save()
        for step in self.feed.epoch(state.position):
            self._step(step, "the new events")
            if state.steps % self.config.checkpoint_every == 0:
                self._save()
        state.validated_at = state.steps
        self._save(best=True)

    def _rate(self, step: Step) -> float:
        return self.parent.rate * min((self.state.steps + 1) / _WARM_UP, 1) * (1 - step.before)

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        return self.weights.average.calibration.T.tolist()
