"""Judge lists from the whole catalogue on the held-out events, beside recent popularity's."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
from pydantic import BaseModel

from vista.config.steps import TrainConfig
from vista.data.catalog import Catalog
from vista.data.columns import Array, offsets_of, owners, ranges, run_starts, take
from vista.data.examples import Examples, horizon_of, steps
from vista.data.hashing import uniform
from vista.data.histories import Packed
from vista.data.metrics import TaskMetrics, with_lists
from vista.data.objective import Objective
from vista.data.schema import ITEM, TIME
from vista.files import Location
from vista.legacy.batches import BatchBuilder, ranker_inputs
from vista.legacy.candidates import best_of, choose_candidates, exact_search, seen_items
from vista.legacy.examples import lone_examples
from vista.legacy.inference import Inference
from vista.legacy.model import Mixes
from vista.legacy.plans import moved
from vista.legacy.retriever import SCALE
from vista.legacy.signals import Signals
from vista.legacy.signals.base import ItemTable
from vista.legacy.stored import ListPlan, ModelManifest
from vista.legacy.validation import HeldOutRows, fitted_on_held_out, held_out_buckets
from vista.platform.cluster.world import World
from vista.platform.evaluate.validation import SAMPLE, Validation
from vista.store.models.manifests import Plan
from vista.store.prepared.dataset import Dataset

TOP = 10
_GAINS = 1 / np.log2(np.arange(TOP) + 2)
_LISTS, _SCORES, _EVENTS = 128, 1 << 25, 65_536


class ListMetrics(BaseModel):
    ndcg: float
    recall: float
    coverage: float
    """The share of the log's items that are in any list."""


class ListEvaluation:
    """Sums for several orders of the same candidates, and last for the most popular items."""

    def __init__(self, popularity: Array, orders: int = 1) -> None:
        self.items, self.lists = np.count_nonzero(popularity), 0
        self.sums = np.zeros((orders + 1, 2))
        self.shown = np.zeros((orders + 1, len(popularity)), bool)
        self.users: list[int] = []
        self.ndcg: list[float] = []
        """Of each request that was added here, in the first order."""

    def add(self, user: int, lists: list[Array], relevant: Array) -> None:
        """One request's lists, best first, and the distinct items that it should have held."""
        self.lists += 1
        items = np.full((len(lists), TOP), -1)
        for order, each in enumerate(lists):
            items[order, : len(each)] = each
        hits = (items[..., None] == relevant).any(2)
        ndcg = hits @ _GAINS / _GAINS[: len(relevant)].sum()
        self.users.append(user)
        self.ndcg.append(ndcg[0])
        self.sums[:, 0] += ndcg
        self.sums[:, 1] += hits.sum(1) / len(relevant)
        self.shown[np.nonzero(items >= 0)[0], items[items >= 0]] = True

    def merge(self, other: "ListEvaluation") -> None:
        self.lists += other.lists
        self.sums += other.sums
        self.shown |= other.shown

    def metrics(self) -> list[ListMetrics]:
        return [self._of(order) for order in range(len(self.sums) - 1)]

    def beside(self, metrics: Mapping[str, TaskMetrics]) -> dict[str, TaskMetrics]:
        """The tasks' metrics, with these added to the first's."""
        return with_lists(metrics, self.figures())

    def figures(self) -> dict[str, float]:
        popular = {f"popular_{name}": value for name, value in self._of(-1)}
        return dict(self._of(0)) | popular if self.lists else {}

    def _of(self, order: int) -> ListMetrics:
        ndcg, recall = self.sums[order] / max(self.lists, 1)
        return ListMetrics(ndcg=ndcg, recall=recall, coverage=self.shown[order].sum() / self.items)


class ListJudge:
    """Asks for a list at some held-out times, with the user's history up to then.

    The relevant items are the positives among the next `train.horizon` events.
    """

    def __init__(
        self,
        inference: Inference,
        catalog: Catalog,
        signals: Signals,
        tables: Mapping[str, ItemTable],
        plan: ListPlan,
        train: TrainConfig,
    ) -> None:
        self.inference, self.catalog, self.plan, self.train = inference, catalog, plan, train
        self.signals, self.tables = signals, tables
        self.objective = Objective.of(catalog.schema, plan.objective)
        self.vectors = inference.item_vectors(catalog)
        self.edges = next((table.edges for table in tables.values()), np.zeros(1, np.int64))
        self.lag = next((table.lag for table in tables.values()), 0)
        self._as_of = lru_cache(max(_SCORES // len(self.vectors), 1))(self._items_as_of)

    def add_to(
        self, total: ListEvaluation, rows: HeldOutRows, world: World, mixes: Mixes = None
    ) -> None:
        for examples in self._requests(rows, world):
            self._judge(total, rows, examples, mixes)

    def _requests(self, rows: HeldOutRows, world: World) -> Iterator[Examples]:
        histories = rows.build.histories
        index, _ = ranges(rows.first, histories.targets.offsets[1:])
        index = index[self.objective.positives(histories.targets.columns, index)]
        index = index[histories.visible[index] > 0]
        index = index[run_starts(histories.tie_ends[index])]
        # Evenly through each user's held-out times, from the first.
        user, per_user = histories.target_user[index], self.plan.requests_per_user
        place = np.arange(len(user)) - user.searchsorted(user)
        chosen = run_starts(user, place * int(max(per_user, 1)) // np.bincount(user)[user])
        first = index[chosen & (uniform(histories.keys[user], 1) < per_user)]
        config, longest = self.signals.config, self.train.max_history
        examples = rows.build.suited(lone_examples(histories, first, first + 1, config, longest))
        lists = min(_LISTS, max(_SCORES // len(self.vectors), 1))
        plan = steps(examples, np.arange(len(first)), lists, _EVENTS)
        return map(examples.select, world.padded(plan))

    def _judge(
        self, total: ListEvaluation, rows: HeldOutRows, examples: Examples, mixes: Mixes
    ) -> None:
        build, schema = rows.build, self.catalog.schema
        targets, past = build.histories.targets, build.past(examples)
        requests = Packed(take(targets.columns, examples.first), np.arange(len(past.stop) + 1))
        summaries = self.inference.summaries_of(build.history(examples), build.summaries(examples))
        context = past.context(requests, schema)
        cosines = (
            self.inference.query(summaries, past.recent_events(schema), context) @ self.vectors.T
        )

        everyones = seen_items(*past.last_items(self.signals.seen_events))
        draws = uniform(context[TIME])
        lagged = context[TIME] - (draws * self.lag).astype(np.int64)
        entries = np.maximum(self.edges.searchsorted(lagged, "right") - 1, 0)
        chosen, popular = [np.empty(0, np.int64)], []
        for at, scores in enumerate(cosines):
            seen, (bias, favourites) = everyones.columns_of(at), self._as_of(entries[at])
            scores += bias
            search, repeats = exact_search(scores.copy()), self.plan.repeats
            chosen.append(choose_candidates(search, TOP, seen, allow_seen=repeats))
            favourites = favourites[: TOP + len(seen[ITEM])]
            popular.append(favourites[repeats | ~np.isin(favourites, seen[ITEM])][:TOP])
        offsets = offsets_of([len(each) for each in chosen[1:]])
        columns = take(requests.columns, owners(offsets))
        candidates = Packed(columns | self.catalog.describe(np.concatenate(chosen)), offsets)
        inputs = ranker_inputs(
            self.signals, build.features, past, candidates, draws[owners(offsets)]
        )
        outputs = self.inference.rank(summaries, *inputs, mixes)
        if not np.isfinite(outputs).all():
            raise FloatingPointError("A score is not finite.")

        ends = targets.offsets[examples.user + 1]
        stops = horizon_of(build.histories, examples.first, self.train.horizon, ends)
        for at, items in enumerate(chosen[1:]):
            window = slice(examples.first[at], stops[at])
            positive = self.objective.positives(targets.columns, window)
            relevant = np.unique(targets.columns[ITEM][window][positive])
            own = outputs[offsets[at] : offsets[at + 1]]
            if schema.positives_only:  # Each column is then an order of its own.
                lists = list(items[np.argsort(-own, 0, kind="stable")[:TOP].T])
            else:
                own = np.column_stack([own, SCALE * cosines[at, items]])
                lists = [items[self.objective.best_first(own, TOP, listed=True)]]
            total.add(build.histories.keys[examples.user[at]], [*lists, popular[at]], relevant)

    def _items_as_of(self, entry: int) -> tuple[Array, Array]:
        """Each item row's bias, and the most popular rows, in order."""
        time, rows = self.edges[entry : entry + 1], np.arange(len(self.vectors))
        bias = self.inference.item_bias(self.signals.item_rows(self.tables, rows, time)[0])
        popularity = self.signals.popularity(self.tables, self.catalog.popularity, time[0])
        best = best_of(popularity[1:], TOP + self.signals.seen_events) + 1
        return bias, best[np.argsort(-popularity[best], kind="stable")]


def validate(
    dataset: Dataset, folder: Location, inference: Inference, like: Plan | None = None
) -> Validation:
    trained, catalog = ModelManifest.read(folder), dataset.catalog
    span = like and moved(trained.span, like.holdout.since, dataset)
    if like:
        train = trained.train.model_copy(update={"horizon": like.train.horizon})
        changes = {"holdout": like.holdout, "upstream": like.upstream, "train": train}
        trained = trained.model_copy(update=changes | {"span": span or trained.span})
    read = held_out_buckets(dataset, folder, trained, replayed=span is not None)
    none, empty = np.zeros(0, np.int64), np.zeros((0, len(dataset.schema.tasks)), np.float32)
    parts, lists = (
        [(none.astype(np.uint64), empty, empty, none, none, none)],
        ListEvaluation(catalog.popularity),
    )
    for rows in map(read, dataset.sample(SAMPLE)):
        for batch in rows.batches(World()):
            places = _history_and_age(rows.build, batch.examples, trained)
            # Each sampled negative follows its positive, and shares its place.
            history, age = (np.repeat(p, len(batch.users) // len(p)) for p in places)
            parts.append(
                (
                    batch.users,
                    batch.labels,
                    inference.score(batch),
                    rows.periods(batch),
                    history,
                    age,
                )
            )
        if trained.lists:
            own = trained.signals, rows.build.tables, trained.lists, trained.train
            ListJudge(inference, catalog, *own).add_to(lists, rows, World())
    users, labels, outputs, periods, history, age = map(np.concatenate, zip(*parts, strict=True))
    ndcg = (np.array(lists.users, np.uint64), np.array(lists.ndcg)) if lists.lists else None
    scored = users, labels, outputs, periods, history, age
    return Validation(*scored, fitted_on_held_out(folder), None, lists.figures(), ndcg)


def _history_and_age(
    build: BatchBuilder, examples: Examples, manifest: ModelManifest
) -> tuple[Array, Array]:
    index, offsets = ranges(examples.first, examples.stop)
    example = owners(offsets)
    histories, seen = build.histories, examples.seen[example]
    if cached := build.cached:
        entry, time = cached.entry[index], histories.targets.columns[TIME][index]
        age = (time - cached.last_time[entry]) * (entry > 0)
        return cached.events[entry], age / 1e6 if manifest.events.clock else age
    if not manifest.events.clock or manifest.events.own_history:
        return seen, histories.visible[index] - seen
    since, time = manifest.holdout.since, histories.targets.columns[TIME][index]
    if refresh := manifest.holdout.refresh:
        return seen, time % refresh / 1e6
    cut = histories.events.time_before(examples.user[example], seen) if since is None else since
    return seen, (time - cut) / 1e6
