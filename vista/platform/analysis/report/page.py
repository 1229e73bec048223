"""The report's sections and their wording."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

import numpy as np

from vista.data.metrics import LIST_TITLES, titles_of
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
from vista.store.models.manifests import ModelManifest
from vista.store.prepared.dataset import Dataset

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

    def html(self) -> str:
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("title", f"VISTA model {self.version}"),
            tag("style", (files("vista.platform.analysis.report") / "style.css").read_text()),
        )
        sections = {"Quality": self._headline(), "Some users' lists": self._lists()}
        sections["Learning curves"] = self._learning()
        if rows := self.held_out:
            sections["Calibration"] = self._calibration(rows)
            sections["Quality by history length"] = self._by_length(rows)
            sections["Quality by the summary's age"] = self._by_age(rows)
        sections["Map of summaries"] = self._map()
        body = [tag("section", tag("h2", title), *parts) for title, parts in sections.items()]
        page = tag("html", head, tag("body", self._header(), *body), lang="en")
        return "<!doctype html>\n" + tostring(page, "unicode", method="html")

    def _header(self) -> Element:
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
        return tag(
            "header",
            tag("h1", "VISTA model report"),
            tag("p", f"Model {self.version}. Features: {features or 'none'}."),
            tag("dl", *(tag("div", tag("dt", k), tag("dd", v)) for k, v in facts.items())),
        )

    def _headline(self) -> Iterator[Element]:
        holdout = self.manifest.holdout
        whose = "each user's" if holdout.since is None else "all"
        state = "refreshed as in production" if holdout.refresh else "frozen at the cut"
        text = (
            f"The newest {holdout.share:.0%} of {whose} events were held out, and scored from "
            f"histories {state}, by weights that never saw them."
        )
        if self.manifest.events.positives_only:
            text += " The log has no labels, so each event stands against one sampled negative."
        yield tag("p", text)
        titles = titles_of(self.manifest.metrics.values())
        yield table(
            ["Task", "Rows", *(title[0].upper() + title[1:] for title in titles.values())],
            (
                [task, f"{m.rows:,}", *(_figure(getattr(m, name)) for name in titles)]
                for task, m in self.manifest.metrics.items()
            ),
        )
        yield tag(
            "p",
            "GAUC is AUC within each user. NE is log loss over that of always predicting the base "
            "rate, so lower is better. Calibration is predicted over observed positives, with each "
            "row under a scale and shift that were fitted without it.",
        )
        if "rmse" in titles:
            yield tag(
                "p",
                "For a numeric task, AUC tells the labels above the mean from the rest, and NE is "
                "the squared error over that of always predicting the mean.",
            )
        first = dict(next(iter(self.manifest.metrics.values())))
        if first["ndcg"] is not None:
            yield table(
                ["Top ten of all items", *(t[0].upper() + t[1:] for t in LIST_TITLES.values())],
                (
                    [name, *(_figure(first[prefix + key]) for key in LIST_TITLES)]
                    for name, prefix in (("This model", ""), ("Recent popularity", "popular_"))
                ),
            )
        yield tag("p", self._sample())

    def _sample(self) -> str:
        if self.held_out is None:
            return "No held-out rows were found, so there is no breakdown of quality below."
        read, buckets = self.held_out.buckets, len(self.dataset.manifest.buckets)
        rows = f"{len(self.held_out.users):,} held-out rows"
        text = f"Calibration and the breakdowns below use all {rows}."
        if read < buckets:
            text = (
                f"Calibration and the breakdowns below use a sample: the {rows} in {read:,} of "
                f"{buckets:,} random buckets of users."
            )
        if self.dataset.version != self.manifest.data_version:
            text += " The data has changed since training, so these are not the table's rows."
        return text

    def _lists(self) -> Iterator[Element]:
        if isinstance(self.previews, str):
            yield tag("p", self.previews)
            return
        yield tag("p", "From the current snapshot, for users with short histories to long ones.")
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
        yield tag(
            "p", "Each point is a tenth of the rows. Below the diagonal, scores are too high."
        )
        for index, task in enumerate(self.manifest.events.tasks):
            points = reliability(rows.labels[:, index], rows.forward_scores[:, index])
            rates = [rate for point in points for rate in point]
            x, y = Axis.over("mean prediction", rates), Axis.over("observed rate", rates)
            chart = Chart(task, x, y).lines({"model": points})
            chart.guide("perfect calibration", (x.low, y.low), (x.high, y.high))
            cells = ([str(tenth), *map(_figure, point)] for tenth, point in enumerate(points, 1))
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
        tasks = self.manifest.events.tasks
        quality = quality_by(bands, rows, self.manifest.events.typed_tasks)
        for task in tasks:
            parts = {band: metrics[task] for band, metrics in quality.items()}
            points = [(at, m.auc) for at, m in enumerate(parts.values()) if m.auc is not None]
            y = Axis.over("AUC", (auc for _, auc in points), least_step=0.01)
            chart = Chart(task, Axis.of_names(title, bands.names), y).lines({"AUC": points})
            cells = (
                [band, f"{m.rows:,}", *map(_figure, (m.auc, m.ne, m.calibration))]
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
        if found.snapshot.model_version != self.version:
            text += f" An earlier model, {found.snapshot.model_version}, made this snapshot."
        yield tag("p", text)
        x, y = (
            Axis.over(f"component {axis + 1}: {share:.0%} of the variance", found.points[:, axis])
            for axis, share in enumerate(found.explained)
        )
        chart = Chart("Users, by history length", x, y, (1000, 560))
        bands = count_bands(found.events)
        shades = np.linspace(0, len(RAMP) - 1, len(bands.names)).round().astype(int)
        for band, name in enumerate(bands.names):
            dots = [
                (tuple(found.points[at]), f"{found.users[at]}: {found.events[at]:,} events")
                for at in np.flatnonzero(bands.index == band)
            ]
            chart.dots(f"{name} events", RAMP[shades[band]], dots)
        yield chart.figure()


def _over_steps(title: str, measure: str, series: Mapping[str, Sequence[Point]]) -> Chart:
    steps, values = zip(*(point for points in series.values() for point in points), strict=True)
    x = Axis.over("step", [0, *steps], least_step=1)
    return Chart(title, x, Axis.over(measure, values)).lines(series)


def _lines(headers: Sequence[str], lines: Sequence[Line]) -> Element:
    return table(headers, ([line.title or line.item_id, line.note] for line in lines))


def _row(*children: Element) -> Element:
    return tag("div", *children, class_="row")


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"
