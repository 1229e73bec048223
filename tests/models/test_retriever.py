import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from tests.support import tiny_config
from vista.data.next_items import query_tiles
from vista.models.layers import normalize
from vista.models.memory import Memory, Queries
from vista.models.retriever import Retriever


def one_query(model, summary, events, context):
    """The formula, for a request that brings just its own last events."""
    events = normalize(events[max(len(events) - model.window, 0) :])
    z = 4 * context + (events[-1] if len(events) else 0)
    for layer in model.layers:
        memory, q = torch.cat([summary, events]), layer.query(normalize(z)).view(2, 16)
        by_distance = layer.bias[:, : len(events)].flip(1)
        bias = torch.cat([layer.bias[:, -1:].expand(2, len(summary)), by_distance], 1)
        z = z + layer.out(((q @ memory.T / 4 + 4 * bias).softmax(1) @ memory).flatten())
        z = z + layer.sglu(normalize(z))
    z = normalize(z)
    return F.normalize(z + model.out(z), dim=0)


@torch.no_grad()
@given(
    st.lists(st.lists(st.integers(0, 60), max_size=40), min_size=1, max_size=3), st.integers(1, 20)
)
def test_each_of_many_queries_gets_what_it_would_alone(stops, window):
    torch.manual_seed(0)
    model = Retriever(tiny_config(retriever_layers=2, recent=window), 3).eval()
    for parameter in model.parameters():
        parameter += 0.2 * torch.randn_like(parameter)
    summary, events = torch.randn(len(stops), 3, 16), torch.randn(len(stops), 60, 16)
    pairs = [(example, stop) for example, own in enumerate(stops) for stop in sorted(own)]
    example, stop = torch.tensor(pairs, dtype=torch.int64).view(-1, 2).T
    context = torch.randn(len(pairs), 16)

    packed = F.pad(events.flatten(0, 1), (0, 0, 1, 0))
    memory = Memory(summary, summary[:, :0], packed, packed, packed, stop[:0])
    tiles = query_tiles(
        example.numpy(), (60 * example + stop).numpy(), 60 * example.numpy(), window
    )
    found, _ = model(memory, Queries(*map(torch.from_numpy, tiles)), context)
    assert len(found) == len(pairs)
    for vector, (user, seen), own in zip(found, pairs, context, strict=True):
        expected = one_query(model, summary[user], events[user, :seen], own)
        torch.testing.assert_close(vector, expected, atol=1e-4, rtol=0)
