import numpy as np
import torch

from vista.platform.train.prior import Prior
from vista.store.models.weights import Shard


def test_items_are_alike_as_an_exact_svd_makes_them():
    rng = np.random.default_rng(0)
    user = rng.integers(0, 200, 6000)
    item = 1 + 10 * (user % 3) + rng.integers(0, 12, len(user))
    prior = Prior.fit(user, item, dim=4, tasks=1, scale=2)

    seen = np.zeros((200, 33))
    seen[user, item] = 1
    vectors = np.linalg.svd(seen / np.sqrt(seen.sum(1)[:, None] * (seen.sum(0) + 3)))[2][:3, 1:].T
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    found = torch.from_numpy(prior.of(np.arange(1, 33)))
    assert (found[:, 0] == 0).all()
    assert ((found.norm(dim=1) > 1) & (found.norm(dim=1) < 2)).all()
    found = torch.nn.functional.normalize(found).numpy()
    np.testing.assert_allclose(found @ found.T, vectors @ vectors.T, atol=1e-3)


def test_a_piece_gets_its_own_part_and_other_items_get_zeros():
    prior = Prior.fit(np.array([0, 0, 1]), np.array([2, 5, 5]), dim=8, tasks=1, scale=2)
    whole = torch.from_numpy(prior.of(np.arange(9)))
    shard = Shard("item_id", 3, 4, torch.zeros(6, 4))
    assert whole.any(1).nonzero().flatten().tolist() == [2, 5]
    prior.add_to(shard)
    assert torch.equal(shard.values, whole[3:, 4:])


def test_where_items_are_shown_at_random_the_prior_goes_by_who_liked_them():
    rng = np.random.default_rng(0)
    user, item = rng.integers(0, 200, (2, 12_000))
    liked = rng.random(12_000) < np.where(user % 2 == item % 2, 0.7, 0.3)

    def gap(*strengths):
        values = Prior.fit(user, item, 16, 1, 2.0, *strengths).values
        return (values[::2].mean(0) - values[1::2].mean(0)).norm() / values.norm(dim=1).mean()

    assert gap(liked.astype(float)) > 1 > 0.5 > gap()
