"""The report's sections and their wording."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

import numpy as np

from vista.data.list_quality import SYSTEM_TITLES
from vista.data.metrics import TaskMetrics, figure, tables_of
from vista.platform.analysis.report.charts import RAMP, Axis, Chart, Point, table, tag
from vista.platform.analysis.report.contents import (
    Bands,
    Curves,
    HeldOut,
    SummaryMap,
    count_bands,
    duration_bands,
    quality_by,
    reliability,
)
from vista.platform.scoring.preview import Line, Preview
from vista.store.live import RECENT, Live
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset
from vista.store.snapshots.snapshot import Snapshot
from vista.store.versioning.pointer import Held
from vista.timetable import moment, stamp

_TRAINING_CURVES = {
    "log_loss": "log loss",
    "next_item_loss": "next-item loss",
    "reconstruction": "reconstruction error",
}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Page:
    version: str
    manifest: ModelManifest
    dataset: Dataset
    curves: Curves | None
    held_out: HeldOut | None
    summaries: SummaryMap | None
    previews: list[Preview] | str
    """Or why there are none."""
    served: Snapshot | None
    live: Live
    held: Held | None

    def html(self) -> str:
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("title", f"VISTA model {self.version}"),
            tag("style", (files("vista.platform.analysis.report") / "style.css").read_text()),
        )
        sections = {"Verdict": self._verdict(), "Quality": self._headline()}
        if self.live.rounds:
            sections["Live quality"] = self._live()
        sections |= {"Some users' lists": self._lists(), "Learning curves": self._learning()}
        if rows := self.held_out:
            sections["Calibration"] = self._calibration(rows)
            sections["Quality by history length"] = self._by_length(rows)
            sections["Quality by the summary's age"] = self._by_age(rows)
        sections["Map of summaries"] = self._map()
        sections["The model and its data"] = self._facts()
        body = [tag("section", tag("h2", title), *parts) for title, parts in sections.items()]
        header = tag("header", tag("h1", "VISTA model report"), tag("p", f"Model {self.version}."))
        page = tag("html", head, tag("body", header, *body), lang="en")
        return "<!doctype html>\n" + tostring(page, "unicode", method="html")

    @cached_property
    def _metrics(self) -> dict[str, TaskMetrics]:
        """On today's held-out events, as `vista evaluate` has them."""
        rows, tasks = self.held_out, self.manifest.events.typed_tasks
        return rows.metrics(tasks) if rows else self.manifest.metrics

    @property
    def _events(self) -> str:
        data = self.dataset.manifest
        return self.manifest.holdout.describe(data.newest_time, self.dataset.schema.clock)

    def _source(self, text: str | None = None) -> Element:
        """Which model and which events the figures below are of."""
        own = f"Model {self.version} on {self._events}, before it learned from them."
        return tag("p", text or own, class_="source")

    def _of_snapshot(self) -> Element:
        assert self.served
        made = self.served.manifest
        text = (
            f"Snapshot {self.served.folder.name} of model {made.model_version}, with the events up "
            f"to {moment(made.newest_time, self.dataset.schema.clock)}."
        )
        stale = " That is not the model of this report." * (made.model_version != self.version)
        return self._source(text + stale)

    def _verdict(self) -> Iterator[Element]:
        first = next(iter(self._metrics.values()))
        baseline = [*first.lists.verdicts()] if first.lists else []
        if not baseline and first.popular_ndcg is not None:
            baseline = [f"NDCG@10 is {first.ndcg:.4f}, and popularity's {first.popular_ndcg:.4f}."]
        baseline += [
            f"For {task}, NE is {own.ne:.4f}: {'below' if own.ne < 1 else 'not below'} the 1 of "
            "always predicting the mean."
            for task, own in self._metrics.items()
            if own.ne is not None and not (first.lists and self.manifest.events.positives_only)
        ]
        comparison, live = self.manifest.comparison, self.live.lines()
        last = comparison.lines() if comparison else ["It was not compared with an earlier model."]
        if self.held:
            last.append(f"Model {self.held.version} is held back: {self.held.reason}.")
        if self.served and (serving := self.served.manifest.model_version) != self.version:
            live.insert(0, f"It is not served yet: model {serving} is, until vista summarize.")
        parts = {
            "Against the best baseline": [*baseline, f"This is on {self._events}."],
            "Against the last model": last,
            "Live": live,
        }
        for title, lines in parts.items():
            yield tag("h3", title)
            for line in lines:
                yield tag("p", line, class_="alarm" if line.startswith("Alarm") else "plain")

    def _live(self) -> Iterator[Element]:
        rounds = self.live.rounds
        models = ", ".join(dict.fromkeys(each.model_version for each in rounds))
        yield self._source(
            f"The snapshots that were served, each on the events that came next: {len(rounds):,} "
            f"round(s) up to {stamp(rounds[-1].judged_at)}, of model(s) {models}."
        )
        ndcg: dict[str, list[Point]] = {}
        ne: dict[str, list[Point]] = {}
        for number, each in enumerate(rounds, 1):
            for system, figures in each.lists.items():
                ndcg.setdefault(SYSTEM_TITLES[system], []).append((number, figures.ndcg.mean))
            for task, estimate in each.ne.items():
                ne.setdefault(task, []).append((number, estimate.mean))
        series = {
            "NDCG@10": {name.replace("this", "served"): s for name, s in ndcg.items()},
            "NE": ne,
        }
        charts = (_over_steps(f"Live {name}", name, s, "round") for name, s in series.items() if s)
        yield _row(*(chart.figure() for chart in charts))
        names = list(dict.fromkeys(name for each in rounds[-RECENT:] for name in each.figures))
        yield table(
            ["Round", *names, "Alarms", "Empty", "Short", "Events", "Model", "Events from"],
            (
                [str(number)]
                + [figure(each.figures[n].mean if n in each.figures else None) for n in names]
                + [f"{count:,}" for count in (len(each.alarms), each.empty_lists, each.short_lists)]
                + [f"{each.events:,}", each.model_version, each.period.partition(" to ")[0]]
                for number, each in list(enumerate(rounds, 1))[: -RECENT - 1 : -1]
            ),
        )

    def _facts(self) -> Iterator[Element]:
        data, model = self.dataset.manifest, self.manifest.model
        times = "\N{MULTIPLICATION SIGN}"
        facts = {
            "Events": f"{data.events:,}",
            "Users": f"{data.users:,}",
            "Items": f"{data.items:,}",
            "Architecture": model.architecture,
            "Summary": f"{model.seeds} {times} {model.dim}" if model.summarizes else "none",
            "Recent events": f"{model.recent:,}",
            "Training steps": f"{self.manifest.steps:,}",
        }
        features = ", ".join(feature.name for feature in self.manifest.events.features)
        yield self._source(f"Model {self.version}, and prepared data {self.dataset.version}.")
        yield tag("p", f"Features: {features or 'none'}.")
        yield tag("dl", *(tag("div", tag("dt", k), tag("dd", v)) for k, v in facts.items()))

    def _headline(self) -> Iterator[Element]:
        yield self._source()
        state = (
            "refreshed as in production" if self.manifest.holdout.refresh else "frozen at the cut"
        )
        text = f"These events were held out, and scored from histories {state}."
        if self.manifest.events.positives_only:
            text += " The log has no labels, so each event stands against one sampled negative."
        yield tag("p", text)
        yield from _tables(self._metrics)
        yield tag(
            "p",
            "GAUC is AUC within each user. NE is log loss over that of always predicting the base "
            "rate, so lower is better. Calibration is predicted over observed positives, with each "
            "row under a scale and shift that were fitted without it.",
        )
        if any(each.rmse is not None for each in self._metrics.values()):
            yield tag(
                "p",
                "For a numeric task, AUC tells the labels above the mean from the rest, and NE is "
                "the squared error over that of always predicting the mean.",
            )
        yield tag("p", self._sample())
        if self.held_out and self.dataset.version != self.manifest.data_version:
            yield tag("h3", "On the day of training")
            yield self._source(
                f"Model {self.version}, on {self.manifest.held_out}. The data has changed since."
            )
            yield from _tables(self.manifest.metrics)

    def _sample(self) -> str:
        if self.held_out is None:
            return "No held-out rows were found, so there is no breakdown of quality below."
        read, buckets = self.held_out.buckets, len(self.dataset.manifest.buckets)
        rows = f"{len(self.held_out.users):,} held-out rows"
        text = f"These figures and the breakdowns below use all {rows}."
        if read < buckets:
            text = (
                f"These figures and the breakdowns below use a sample: the {rows} in {read:,} of "
                f"{buckets:,} random buckets of users."
            )
        return text

    def _lists(self) -> Iterator[Element]:
        if isinstance(self.previews, str):
            yield tag("p", self.previews)
            return
        yield self._of_snapshot()
        yield tag("p", "For users with short histories to long ones.")
        if problem := self.previews[0].titles_problem:
            yield tag("p", problem)
        for each in self.previews:
            yield tag("h3", f"User {each.user_id}, with {each.events:,} events")
            history = _lines(["Last events, newest first", "Labels"], each.history)
            yield _row(history, _lines(["Top ten", "Scores"], each.items))

    def _learning(self) -> Iterator[Element]:
        if self.curves is None:
            yield tag("p", "The workspace has no record of the run that trained this model.")
            return
        scalars, refit_from = self.curves.scalars, self.curves.refit_from
        yield self._source(f"The run that trained model {self.version}, on its own events.")
        yield tag(
            "p",
            "Training loss is that of single batches. The weights that do best in validation "
            "are kept, and training goes back to them after a worse validation. These curves are "
            "from before the heads were trained, so they end below the model's figures.",
        )
        charts = []
        for key, name in _TRAINING_CURVES.items():
            # A batch with no window to reconstruct records an error of 0.
            if points := [point for point in scalars.get(f"train/{key}", []) if point[1]]:
                chart = _over_steps(f"Training {name}", name, {"batch": points})
                if refit_from is not None and refit_from < chart.x.high:
                    ends = (refit_from, chart.y.low), (refit_from, chart.y.high)
                    chart.guide("start of the refit on the held-out events", *ends)
                charts.append(chart)
        for key, name in (("log_loss", "log loss"), ("auc", "AUC")):
            tasks = self.manifest.events.tasks
            series = {task: scalars.get(f"validation/{task}/{key}", []) for task in tasks}
            if any(series.values()):
                charts.append(_over_steps(f"Validation {name}", name, series))
        lists = {"ranked": "ndcg", "in the retriever's order": "retriever_ndcg"}
        series = {name: scalars.get(f"validation/lists/{key}", []) for name, key in lists.items()}
        if any(series.values()):
            charts.append(_over_steps("Validation NDCG@10", "NDCG@10", series))
        yield _row(*(chart.figure() for chart in charts))

    def _calibration(self, rows: HeldOut) -> Iterator[Element]:
        yield self._source()
        yield tag(
            "p", "Each point is a tenth of the rows. Below the diagonal, scores are too high."
        )
        for index, task in enumerate(self.manifest.events.tasks):
            points = reliability(rows.labels[:, index], rows.forward_scores[:, index])
            rates = [rate for point in points for rate in point]
            x, y = Axis.over("mean prediction", rates), Axis.over("observed rate", rates)
            chart = Chart(task, x, y).lines({"model": points})
            chart.guide("perfect calibration", (x.low, y.low), (x.high, y.high))
            cells = ([str(tenth), *map(figure, point)] for tenth, point in enumerate(points, 1))
            yield _row(chart.figure(), table(["Tenth", "Mean prediction", "Observed rate"], cells))

    def _by_length(self, rows: HeldOut) -> Iterator[Element]:
        yield tag(
            "p",
            "Rows by how many events their user had before the cut. The groups hold different "
            "users, so a gap between them is not the effect of history alone.",
        )
        yield from self._breakdown("events before the cut", count_bands(rows.history), rows)

    def _by_age(self, rows: HeldOut) -> Iterator[Element]:
        schema = self.manifest.events
        if schema.own_history:
            yield tag("p", "Each row of this log brings its own history, so no summary ages.")
            return
        text = "Rows by how long after the cut they came. The model sees nothing in between."
        if self.manifest.holdout.refresh:
            text += " Each refresh is a new cut."
        elif not schema.clock:
            text += " Time in this log is a position, so age is counted in the user's events."
        elif self.manifest.holdout.since is None:
            text += " Each user's cut is at their last event that is not held out."
        yield tag("p", text)
        if schema.clock:
            yield from self._breakdown("time since the cut", duration_bands(rows.age), rows)
        else:
            yield from self._breakdown("events since the cut", count_bands(rows.age), rows)

    def _breakdown(self, title: str, bands: Bands, rows: HeldOut) -> Iterator[Element]:
        yield self._source()
        tasks = self.manifest.events.tasks
        quality = quality_by(bands, rows, self.manifest.events.typed_tasks)
        for task in tasks:
            parts = {band: metrics[task] for band, metrics in quality.items()}
            points = [(at, m.auc) for at, m in enumerate(parts.values()) if m.auc is not None]
            y = Axis.over("AUC", (auc for _, auc in points), least_step=0.01)
            chart = Chart(task, Axis.of_names(title, bands.names), y).lines({"AUC": points})
            cells = (
                [band, f"{m.rows:,}", *map(figure, (m.auc, m.ne, m.calibration))]
                for band, m in parts.items()
            )
            headers = [title.capitalize(), "Rows", "AUC", "NE", "Calibration"]
            yield _row(chart.figure(), table(headers, cells))

    def _map(self) -> Iterator[Element]:
        found = self.summaries
        if found is None:
            yield tag("p", "There is no snapshot to map. Run vista summarize to write one.")
            return
        if not found.explained.any():
            yield tag("p", "The snapshot has no summaries that differ, so there is nothing to map.")
            return
        shown, users = len(found.users), found.snapshot.rows
        which = "all" if shown == users else f"a random {shown:,}"
        text = (
            f"The stored summaries of {which} of the snapshot's {users:,} users, on their first "
            "two principal components. Point at a dot for the user's id."
        )
        yield self._of_snapshot()
        yield tag("p", text)
        x, y = (
            Axis.over(f"component {axis + 1}: {share:.0%} of the variance", found.points[:, axis])
            for axis, share in enumerate(found.explained)
        )
        chart = Chart("Users, by history length", x, y, (480, 400))
        bands = count_bands(found.events)
        shades = np.linspace(0, len(RAMP) - 1, len(bands.names)).round().astype(int)
        for band, name in enumerate(bands.names):
            dots = [
                (tuple(found.points[at]), f"{found.users[at]}: {found.events[at]:,} events")
                for at in np.flatnonzero(bands.index == band)
            ]
            chart.dots(f"{name} events", RAMP[shades[band]], dots)
        yield _row(chart.figure())


def _tables(metrics: Mapping[str, TaskMetrics]) -> Iterator[Element]:
    tables, notes = tables_of(metrics)
    for headers, rows in tables:
        yield table([each[0].upper() + each[1:] for each in headers], rows)
    if notes:
        yield tag("p", " ".join(notes))


def _over_steps(
    title: str, measure: str, series: Mapping[str, Sequence[Point]], unit: str = "step"
) -> Chart:
    steps, values = zip(*(point for points in series.values() for point in points), strict=True)
    x = Axis.over(unit, [0, *steps], least_step=1)
    return Chart(title, x, Axis.over(measure, values)).lines(series)


def _lines(headers: Sequence[str], lines: Sequence[Line]) -> Element:
    return table(headers, ([line.title or line.item_id, line.note] for line in lines))


def _row(*children: Element) -> Element:
    return tag("div", *children, class_="row")
