"""A small shop: baskets, an item table with features and filters, and planted pairs."""

import numpy as np

from tests.support import DAY, START

USERS, SOLD, ITEMS, DAYS = 150, 84, 90, 40
"""The items from `SOLD` on are in the table alone."""
MILK = 0
SETTINGS = {
    "data.item_features": ["colour", "price", "tags"],
    "data.item_filters": ["in_stock", "brand", "weight"],
    "data.kinds": {"weight": "numeric"},
    "model.dim": 16,
    "train.epochs": 2,
    "train.max_steps": 150,
}


def partner(item):
    """Items 1 and 2 are bought together, and 3 and 4, and so on."""
    return item + 1 if item % 2 else item - 1


def baskets():
    """Each has milk and two pairs, mostly from the user's own few. Item `i` is new on day `i/4`."""
    rng, rows = np.random.default_rng(0), []
    for user in range(USERS):
        usual = rng.integers(1, SOLD - 1, 5)
        for day in np.sort(rng.choice(DAYS, 10, replace=False)):
            chosen = np.where(
                rng.random(2) < 0.8, rng.choice(usual, 2), rng.integers(1, SOLD - 1, 2)
            )
            items = {MILK, *chosen, *map(partner, chosen)}
            rows += [(user, i, START + day * DAY + user) for i in sorted(items) if i <= 4 * day]
    return dict(zip(("user_id", "item_id", "timestamp"), np.array(rows).T, strict=True))


def item_table(sold_out=(), count=ITEMS):
    item = np.arange(count)
    return {
        "item_id": item,
        "colour": np.array(["Red", "Green", "Blue"])[item % 3],
        "price": item * 7 % 90 + 0.5,
        "tags": [[f"t{each % 7}", f"s{each % 2}"][: each % 3] for each in item],
        "in_stock": (item % 10 != 9) & ~np.isin(item, sold_out),
        "brand": [None if each % 11 == 0 else f"b{each % 6}" for each in item],
        "weight": [None if each % 13 == 0 else each % 4 * 250.0 for each in item],
    }
