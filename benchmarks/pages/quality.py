"""The tables of docs/quality.md."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats  # type: ignore[import-untyped]

from benchmarks.figures import Result
from benchmarks.pages.markdown import table, verdict
from benchmarks.plan import REASONS, SEQUENTIAL, TOGETHER
from benchmarks.quality.claims import LOGS, SEEDS, SHORT_HISTORIES, VARIANTS
from benchmarks.quality.metrics import Estimate, lead
from benchmarks.quality.runs import LISTS, REPEATS, SCORES

Results = Mapping[str, Result]
_SIMPLE = {"popularity": "popularity", "own-frequency": "own frequency", "ease": "EASE"}
_CHANGES = {
    "no history": "No history",
    "din": "DIN",
    "two_tower": "Two towers",
    "mha": "Multi-head attention",
    "sasrec": "SASRec",
    "hstu": "HSTU",
    "softmax": "Softmax in place of QLA",
    "1 seed token": "1 seed token",
    "64 seed tokens": "64 seed tokens",
    "no reconstruction": "No reconstruction loss",
    **{name: f"The last {name}" for name in SHORT_HISTORIES},
}


def _cell(figure: Estimate | None) -> str:
    return f"{figure['value']:.4f}" if figure else ""


def lists(results: Results) -> str:
    def row(log: str) -> list[str]:
        systems = ["vista", "reranker", "popularity", "own-frequency" if log in REPEATS else "ease"]
        systems += ["sasrec", "hstu"] if log in SEQUENTIAL else []
        ndcg = {system: results[f"{system}/{log}"]["ndcg"] for system in systems}
        ours = ndcg.pop("vista")
        simple = max(_SIMPLE.keys() & ndcg.keys(), key=lambda name: ndcg[name]["value"])
        return [
            log,
            _cell(ours),
            _cell(ndcg["reranker"]),
            f"{_cell(ndcg[simple])}, {_SIMPLE[simple]}",
            *(_cell(ndcg.get(system)) for system in ("sasrec", "hstu")),
            verdict(ours, ndcg.values()),
            f"{results[f'vista/{log}']['cpu_seconds']:.0f}",
        ]

    header = ["NDCG@10", "VISTA", "Tree reranker", "Simple peer", "SASRec", "HSTU"]
    return table([*header, "Against the best", "CPU seconds"], map(row, LISTS))


def new_items(results: Results) -> str:
    runs = {"Ids alone": "vista", "With `data.item_text=[title]`": "titles"}
    found = {title: results[f"{name}/amazon-games"] for title, name in runs.items()}
    rows = (
        [title, _cell(each["ndcg"]), f"{each['hits']:,}", f"{each['new_item_hits']:,}"]
        for title, each in found.items()
    )
    return table(["amazon-games", "NDCG@10", "Hits", "Hits on items that the log lacks"], rows)


def together(results: Results) -> str:
    def row(log: str) -> list[str]:
        ours, *theirs = results[f"vista/{log}"]["together"].values()
        return [log, *map(_cell, (ours, *theirs)), verdict(ours, theirs)]

    header = ["Hit rate", "VISTA", "Co-occurrence", "Popularity", "Against the best"]
    return table(header, map(row, TOGETHER))


def reasons(results: Results) -> str:
    columns = {
        "with_reasons": "Items with reasons",
        "lower_the_score": "The score falls",
        "random": "More than for random items",
    }
    rows = (
        [log, *(f"{results[f'vista/{log}']['reasons'][name]:.1%}" for name in columns)]
        for log in REASONS
    )
    return table(["Log", *columns.values()], rows)


def scores(results: Results) -> str:
    def rows(log: str) -> Iterator[list[str]]:
        systems = [results[f"{name}/{log}"]["tasks"] for name in ("vista", "din", "lightgbm")]
        for task in systems[0]:
            ours, *theirs = (each.get(task) for each in systems)
            yield [
                log if task == "label" else f"{log}, `{task}`",
                *(f"{_cell(e['auc'])} / {e['ne']:.3f}" if e else "" for e in (ours, *theirs)),
                verdict(ours["auc"], (each["auc"] for each in theirs if each)),
            ]

    header = ["AUC / NE", "VISTA", "DIN", "LightGBM", "AUC against the best"]
    return table(header, (row for log in SCORES for row in rows(log)))


def claims(results: Results) -> str:
    def column(log: str) -> list[str]:
        def runs(variant: str, age: str = "fresh") -> list[Estimate]:
            return [results[f"claims/{log}/{variant}/{seed}"][age]["auc"] for seed in SEEDS]

        # The variance between random seeds is pooled over all the models on this log.
        values = np.array([[each["value"] for each in runs(variant)] for variant in VARIANTS])
        error = np.sqrt(2 * values.var(1, ddof=1).mean() / len(SEEDS))
        of_seeds = stats.t.ppf(0.975, values.size - len(values)) * error
        plain = _mean(runs("vista"))

        def change(other: list[Estimate], noise: float) -> str:
            difference, of_users = lead(_mean(other), plain)
            bold = "**" * bool(abs(difference) > np.hypot(of_users, noise))
            return f"{bold}{difference:+.4f}{bold}"

        changes = [change(runs(variant), of_seeds) for variant in _CHANGES]
        # The same trained models read the older summaries, so the seeds add next to no noise.
        return [_cell(plain), *changes, change(runs("vista", "stale"), 0)]

    titles = ["The paper's model", *_CHANGES.values(), "A summary two hours old"]
    return table(["AUC, and its change", *LOGS], zip(titles, *map(column, LOGS), strict=True))


def _mean(runs: list[Estimate]) -> Estimate:
    value, *without = np.mean([[each["value"], *each["without"]] for each in runs], 0)
    return {"value": value, "without": without}


TABLES = (lists, new_items, together, reasons, scores, claims)
