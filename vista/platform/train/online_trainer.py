"""What each worker runs for `vista train --online`."""

from typing import Any

from vista.data.metrics import TaskMetrics
from vista.files import Location
from vista.models.vista import Vista
from vista.platform.evaluate.validation import validated
from vista.platform.inference import Inference
from vista.platform.loader import suited
from vista.platform.train.budget import Budget
from vista.platform.train.learner import Learner
from vista.platform.train.prior import Prior
from vista.platform.train.trainer import Trainer
from vista.store.models.weights import PRIOR, load_shards, read_tensors

_WARM_UP = 5


class Continuing(Learner):
    """A learner that starts from the weights of a published model, its parent."""

    @property
    def parent_folder(self) -> Location:
        assert self.run.parent
        return self.run.parent.folder(self.folder)

    def _prior(self) -> Prior | None:
        stored = dict(read_tensors(self.parent_folder, "validated", PRIOR))
        return Prior(**stored) if stored else None

    def _new_model(self) -> Any:
        checkpoint = self.config.activation_checkpointing
        return suited(self.run, Inference).dense(self.parent_folder, checkpoint=checkpoint)

    def _load_tables(self) -> None:
        tables = self.weights.tables
        load_shards(self.parent_folder, list(tables.shards(replicas=True)))
        tables.fill_untrained()  # New ids start as the unknown one, as the parent scores them.

    def _rate(self, step: Any) -> float:
        assert self.run.parent
        return self.run.parent.rate * min((self.state.steps + 1) / _WARM_UP, 1) * (1 - step.before)


class OnlineTrainer(Continuing, Trainer):
    """Continues training a published model, with one pass over the events that are new to it.

    It keeps the parent's heads and calibration. Fitting those on the held-out events would bias the
    comparison of the two models, which uses the same events.
    """

    def _fit(self, budget: Budget) -> None:
        state = self.state
        if state.checkpoint is None:
            self._load_tables()
            self._save()
        for step in self.feed.epoch(state.position):
            self._learn(step, self._rate(step))
            budget.pace(step.before, "the new events")
            if state.steps % self.config.checkpoint_every == 0:
                self._save()
        state.validated_at = state.steps
        self._save(best=True)

    @property
    def _refit_rate(self) -> float:
        assert self.run.parent
        return self.run.parent.rate

    def _finish(
        self, inference: Inference, published: Vista | None, budget: Budget
    ) -> dict[str, TaskMetrics]:
        found = validated(self.dataset, self.run, inference, budget.titled("validating"))
        return found.checked(self.tasks).metrics(self.tasks)
