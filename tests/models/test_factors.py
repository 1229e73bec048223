import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import CPU, ITEMS, catalog_of, histories_of, random_model, tiny_config
from vista.data.tensors import to_rows
from vista.models.ranker.factors import Factors


@given(st.lists(st.tuples(st.integers(0, 150), st.integers(0, 150)), max_size=5), st.integers(0, 9))
def test_pooled_tokens_match_their_formulas_over_any_ranges(pairs, seed):
    torch.manual_seed(seed)
    factors, items, labels = Factors(8, 1), torch.randn(150, 8), torch.randint(2, (150, 1)).float()
    starts, stops = torch.tensor([sorted(pair) for pair in [(0, 0), *pairs]]).T
    found = factors.pool(factors.terms(items, labels), starts, stops).detach().numpy()

    residuals = (labels[:, 0] - torch.sigmoid(1.5 * items[:, 0])).double().numpy()
    for tokens, start, stop in zip(found, starts.tolist(), stops.tolist(), strict=True):
        x, r, n = items[start:stop].double().numpy(), residuals[start:stop], stop - start
        late = [r[-size:].sum() / (min(n, size) + 4) for size in (4, 16, 64, 150)]
        covariance = (r @ x - r.sum() * x.sum(0) / (n + 1)) / (n + 20)
        np.testing.assert_allclose(
            tokens, [x.sum(0) / (n + 2), covariance, late + [0] * 4], atol=1e-5
        )


@given(st.integers(0, 90), st.integers(0, 90))
def test_a_resumed_stream_pools_what_one_pass_does(early, more):
    model, tables = random_model(tiny_config(), catalog_of().schema.inputs, {"item_id": ITEMS})
    events = histories_of([early + more]).events
    with torch.no_grad():
        _, state = model.stream(
            to_rows(events.spans(np.array([0]), np.array([early])), CPU), tables
        )
        resumed, _ = model.stream(to_rows(events, CPU), tables, state)
        expected = model.summarize(to_rows(events, CPU), tables)[0]
    torch.testing.assert_close(resumed, expected, atol=1e-4, rtol=1e-4)
