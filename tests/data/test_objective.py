import numpy as np
import pytest

from vista.data.objective import Objective
from vista.data.schema import Schema
from vista.errors import VistaError

SCHEMA = Schema(tasks=("dislike", "click", "buy"))
CHANCES = np.array([[0.5, 0.6, 0.01], [0.1, 0.5, 0.02], [0.05, 0.2, 0.15]])
OUTPUTS = np.log(CHANCES / (1 - CHANCES))


@pytest.mark.parametrize(
    ("stated", "order"),
    [
        (None, [1, 2, 0]),
        ({"click": 1}, [0, 1, 2]),
        ({"buy": 5, "click": 1, "dislike": -3}, [2, 1, 0]),
    ],
)
def test_items_are_ordered_by_the_weighted_sum_of_their_scores(stated, order):
    assert Objective.of(SCHEMA, stated).best_first(OUTPUTS, 3).tolist() == order


def test_an_item_that_is_likely_but_disliked_does_not_make_the_list():
    objective = Objective.of(SCHEMA, {"click": 1, "dislike": -3})
    outputs = np.column_stack([OUTPUTS, [0.5, 0, 0]])
    assert objective.best_first(outputs, 1, listed=True).tolist() == [1]


def test_logits_too_high_for_float32_probabilities_keep_their_order():
    outputs = np.array([[20], [22], [21]], np.float32)
    assert Objective.of(Schema(tasks=("label",))).best_first(outputs, 3).tolist() == [1, 2, 0]


@pytest.mark.parametrize(
    ("stated", "message"), [({"by": 1}, '"by" is no task.*dislike, click'), ({"buy": 0}, "weight")]
)
def test_an_objective_that_orders_nothing_is_refused(stated, message):
    with pytest.raises(VistaError, match=message):
        Objective.of(SCHEMA, stated)
