"""Every run that a figure in the manual comes from."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks import baselines, kernels, preparing, rounds, scale, serving, stage1, workers
from benchmarks.figures import Result
from benchmarks.quality import claims
from benchmarks.quality.peers import din, lists, reranker, sequential, trees
from benchmarks.quality.reasons import true_reasons
from benchmarks.quality.runs import LISTS, REPEATS, SCORES, Benchmark, by_command
from benchmarks.quality.together import hidden_items
from benchmarks.runner import Run
from vista.config.model import Architecture

TOGETHER, REASONS = ("coop-long", "tafeng"), ("coop-long", "movielens-small", "tafeng")
SEQUENTIAL = {"movielens-1m-next": (12, 2048, 0.1), "amazon-beauty": (20, 1024, 0.5)}
"""For SASRec and HSTU: epochs, events in a batch, and dropout."""
_ARCHITECTURES: tuple[Architecture, ...] = ("hstu", "sasrec")


def plan(data: Path) -> list[Run]:
    """The short runs come last, so that no core waits long for another."""
    return [*_speed(data), *_networks(data), *_vista(data), *_claims(data), *_peers(data)]


def _vista(data: Path) -> Iterator[Run]:
    for name in sorted({*LISTS, *SCORES}):
        also: dict[str, Callable[[Benchmark, Path], Result]] = {}
        if name in TOGETHER:
            also["together"] = hidden_items
        if name in REASONS:
            also["reasons"] = true_reasons
        yield Run(f"vista/{name}", partial(by_command, Benchmark(data / name), also=also))
    games = Benchmark(data / "amazon-games")
    titles = [f"data.item_table={games.file('items')}", "data.item_text=[title]"]
    yield Run(f"titles/{games.name}", partial(by_command, games, titles))


def _peers(data: Path) -> Iterator[Run]:
    for each in (Benchmark(data / name) for name in LISTS):
        yield Run(f"reranker/{each.name}", partial(reranker.rerank, each))
        for peer in ("popularity", "own-frequency" if each.name in REPEATS else "ease"):
            yield Run(f"{peer}/{each.name}", partial(lists.tune_and_list, each, peer))
    for each in (Benchmark(data / name) for name in SCORES):
        yield Run(f"lightgbm/{each.name}", partial(trees.tune_and_score, each))


def _networks(data: Path) -> Iterator[Run]:
    for (name, settings), kind in product(SEQUENTIAL.items(), _ARCHITECTURES):
        job = partial(sequential.train_and_list, Benchmark(data / name), kind, *settings)
        yield Run(f"{kind}/{name}", job)
    for each in (Benchmark(data / name) for name in SCORES):
        yield Run(f"din/{each.name}", partial(din.tune_and_score, each))


def _claims(data: Path) -> Iterator[Run]:
    for seed, name, variant in product(claims.SEEDS, claims.LOGS, claims.VARIANTS):
        job = partial(claims.measure, Benchmark(data / name), variant, seed)
        yield Run(f"claims/{name}/{variant}/{seed}", job)


def _speed(data: Path) -> Iterator[Run]:
    jobs: dict[str, Callable[[], Result]] = {
        "request": serving.requests,
        "http": serving.over_http,
        "attention": stage1.against_softmax,
        "prepare": preparing.against_duckdb,
        "workers": workers.two_against_one,
        "round": rounds.one_percent_round,
        "cost": partial(baselines.quality_against_cost, Benchmark(data / "movielens-small")),
        "scale": scale.whole_loop,
    }
    yield from (Run(name, job, alone=True) for name, job in jobs.items())
    yield Run("kernels", kernels.compiled_kernels)
