"""What each worker runs to carry a published model on through the events that are new to it."""

from vista.models.vista import Vista
from vista.platform.train.feed import Step
from vista.platform.train.loop import Loop
from vista.platform.train.prior import Prior
from vista.store.model import PRIOR, load_pieces, read_dense, read_tensors
from vista.store.run import Parent

_WARM_UP = 5


class ContinuingLoop(Loop):
    """One pass, with no early stop. The calibration stays the parent's: one fitted on the held-out
    events would flatter the new model in the comparison on those same events."""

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
        state, tables = self.state, self.learner.tables
        if state.checkpoint is None:
            load_pieces(self.parent.folder(self.folder), list(tables.pieces(replicas=True)))
            # New ids start as the unknown one, which is how the parent scores them.
            tables.fill_untrained()
            state.parent_metrics = self._tally().metrics(self.dataset.schema.tasks)
            self._checkpoint()
        for step in self.feed.epoch(state.position):
            self._learn(step, "the new events")
            if state.steps % self.config.checkpoint_every == 0:
                self._checkpoint()
        state.validated_at = state.steps
        self._checkpoint(best=True)

    def _rate(self, step: Step) -> float:
        return self.parent.rate * min((self.state.steps + 1) / _WARM_UP, 1) * (1 - step.before)

    def _calibration(self, *, refitted: bool) -> list[tuple[float, float, float]]:
        return self.learner.average.calibration.T.tolist()
