"""The figure in docs/performance.md, from the measures kept as JSON."""

import json
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Each row's measure, the path to its figure, its label and its target.
_RATIOS = [
    ("cache", ["cheaper"], "Cached request, against summarizing 12,000 events", 30),
    ("hstu", ["cheaper"], "Cached request, against HSTU on 12,000 events", None),
    ("softmax", ["speedup", "qla"], "Stage 1 training, against fused softmax", 10),
    ("padding", ["speedup", "qla"], "Skewed lengths, against padded float32", 8),
    ("refresh", ["speedup"], "Refresh of 100 events, against recomputing", 50),
    ("din", ["speedup"], "Training rows, against DIN", 20),
]
_SHARES = [
    ("matmul", ["share", "qla"], "Stage 1 FLOP/s, of one large multiply", 0.6),
    ("http", ["8_clients", "share"], "HTTP with 8 clients, of in process", 0.75),
    ("http", ["1_clients", "share"], "HTTP with 1 client, of in process", 0.75),
    ("job", ["share"], "vista summarize, of the bare model", 0.75),
]
MEASURES = {row[0] for row in _RATIOS + _SHARES}


def plot(results: Path, file: Path) -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    ratios, shares = figure.subplots(2, height_ratios=[len(_RATIOS), len(_SHARES)])
    for axes, rows, form in ((ratios, _RATIOS, "{:.0f}x"), (shares, _SHARES, "{:.0%}")):
        for at, (measure, path, label, target) in enumerate(rows):
            value: Any = json.loads((results / f"{measure}.json").read_text())
            for key in path:
                value = value[key]
            met = target is None or value >= target
            axes.barh(label, value, 0.6, color="#3b6ea5" if met else "#d08a2e")
            axes.annotate(f"  {form.format(value)}", (max(value, target or 0), at), va="center")
            if target:
                axes.vlines(target, at - 0.42, at + 0.42, color="black")
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.spines[["top", "right"]].set_visible(False)
    ratios.set_title("Times cheaper or faster. A black line marks the target.", loc="left", size=10)
    shares.xaxis.set_major_formatter("{x:.0%}")
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(file, metadata={"Date": None})
