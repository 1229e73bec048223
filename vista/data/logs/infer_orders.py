"""Deciding whether a log's rows are lines of orders, of which only the first is filled in."""

from vista.data.logs import cells
from vista.data.logs.formats.orders import later_lines
from vista.data.logs.layout import Orders
from vista.data.logs.sample import ENOUGH_ROWS, Sample


def infer_orders(sample: Sample, user: str, item: str, time: str | None) -> Orders | None:
    """If some columns are empty on just the lines that continue an order.

    Other columns of numbers are not filled: an order's total is not each line's.
    """
    with_item = cells.mask(sample.aligned(item).is_valid())
    empty = {name: cells.mask(sample.aligned(name).is_null()) for name in sample.distinct_names()}
    gappy = [
        name
        for name, rows in empty.items()
        if min((rows & with_item).sum(), (~rows).sum()) >= ENOUGH_ROWS // 2
        and (name in (user, time) or 2 * len(sample.numbers(name)) < (~rows).sum())
    ]
    for key in (name for name in empty if gappy and name not in (user, item)):
        later = later_lines(sample.aligned(key))
        # A guest's order has no buyer on its first line either.
        own = [n for n in gappy if empty[n][later].all() and empty[n][~later].mean() < 0.5]
        # If the key is empty there too, only a missing time shows that those are no events.
        sure = not empty[key].any() or {user, time} <= set(own)
        if own and sure and later.sum() >= ENOUGH_ROWS // 2:
            return Orders(key=key, columns=tuple(own))
    return None
