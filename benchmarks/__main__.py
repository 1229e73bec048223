"""`python -m benchmarks [NAME...]`: measure speed, print the figures, and keep them as JSON."""

import argparse
import importlib
import json
from contextlib import nullcontext
from pathlib import Path

from vista.platform.cluster.connect import cluster

RESULTS = Path("build/benchmarks")

# Each measure's module and function, and whether it needs a cluster.
MEASURES = {
    "prepare": ("preparing.against_duckdb", False),
    "shuffles": ("shuffles.side_by_side", False),
    "staging": ("preparing.staging_peak", True),
    "s3": ("preparing.s3_requests", False),
    "release": ("release.against_release", False),
    "small": ("release.small_run", False),
    "softmax": ("stage1.against_softmax", False),
    "matmul": ("stage1.against_matmul", False),
    "padding": ("stage1.against_padding", False),
    "kernels": ("kernels.compiled_kernels", False),
    "cache": ("serving.cache_against_summarizing", True),
    "request": ("serving.requests", True),
    "http": ("serving.over_http", True),
    "swap": ("swap.during_a_swap", True),
    "lists": ("retrieval.million_items", True),
    "controls": ("controls.controls_and_stock", False),
    "long": ("summarizing.long_histories", True),
    "refresh": ("summarizing.incremental_refresh", True),
    "round": ("summarizing.one_percent_round", True),
    "judging": ("judging.share_of_a_round", False),
    "job": ("summarizing.job_overhead", True),
    "baselines": ("baselines.quality_against_cost", True),
    "training": ("baselines.training_to_equal_quality", True),
    "workers": ("workers.two_against_one", False),
    "groups": ("groups.twenty_against_one", True),
    "downstream": ("downstream.against_history_length", True),
    "capacity": ("capacity.per_user", True),
    "scale": ("scale.whole_loop", False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MEASURES))
    names = parser.parse_args().names or list(MEASURES)
    if unknown := set(names) - MEASURES.keys():
        parser.error(f"no such measure: {', '.join(sorted(unknown))}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    for name in names:
        path, needs_cluster = MEASURES[name]
        module, function = path.split(".")
        with cluster() if needs_cluster else nullcontext():
            result = getattr(importlib.import_module(f"benchmarks.{module}"), function)()
        (RESULTS / f"{name}.json").write_text(json.dumps(result, indent=2))
        result.pop("kernels", None)
        brief = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.4g}"))
        print(name, json.dumps(brief), flush=True)


if __name__ == "__main__":
    main()
