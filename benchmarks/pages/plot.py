"""The plot of quality against cost in docs/performance.md."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.baselines import BASELINES, HISTORIES
from benchmarks.figures import Result

_COLORS = ("#d55e00", "#009e73", "#cc79a7")
_OURS = "#0072b2"


def plot(result: Result, file: Path) -> None:
    auc, ms = result["auc"], result["ms"]
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()

    for key, name, face in (("VISTA compiled", "as served", _OURS), ("VISTA", "in PyTorch", "w")):
        axes.plot(ms[key], auc["VISTA"], "D", color=_OURS, mfc=face, label=f"VISTA, {name}")
    plain = "VISTA without factors"
    axes.plot(ms[plain], auc[plain], "s", color=_OURS, mfc="w", label=f"{plain}, in PyTorch")
    for name, color in zip(BASELINES, _COLORS, strict=True):
        points = [(ms[f"{name} {n}"], auc[f"{name} {n}"]) for n in HISTORIES]
        title = f"{name}, in PyTorch" + ("" if name == "DIN" else " with a cache")
        x, y = zip(*points, strict=True)
        axes.plot(x, y, "o-", color=color, lw=1, ms=3, label=title)
        axes.scatter(x, y, [12 * 3**step for step in range(len(points))], color=color)

    axes.set(xscale="log", xlabel="Milliseconds to score 100 items", ylabel="AUC on MovieLens")
    ticks = [each for each in (0.5, 1, 2, 5, 10, 20, 50) if each < 2 * max(ms.values())]
    axes.set_xticks(ticks, [f"{each:g}" for each in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    read = ", ".join(f"{events:,}" for events in HISTORIES)
    axes.set_title(f"VISTA reads all events. Larger dots read more of them: {read}.", size=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper right", fontsize=9, framealpha=1)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vista"}):
        figure.savefig(file, metadata={"Date": None, "Creator": None})
