"""The tables of docs/performance.md."""

from benchmarks.baselines import BASELINES, HISTORIES
from benchmarks.pages.markdown import number, table
from benchmarks.pages.quality import Results
from benchmarks.rounds import SHAPES
from benchmarks.serving import HISTORIES as USERS
from benchmarks.stage1 import LENGTHS, MODES


def request(results: Results) -> str:
    def row(title: str, kind: str, name: str, unit: float = 1) -> list[str]:
        values = results["request"]["labels"][kind]
        found = (values.get(name.format(events)) for events in USERS)
        return [title, *(number(each / unit, 2) if each else "" for each in found)]

    bare = results["request"]["positives only"]["ms"]
    return table(
        ["Events in the user's history", *(f"{events:,}" for events in USERS)],
        [
            row("Scoring 100 items, ms", "ms", "score {}"),
            ["The same without labels", *(number(bare[f"score {n}"], 2) for n in USERS)],
            row("A list of ten, ms", "ms", "list {}"),
            ["The same without labels", *(number(bare[f"list {n}"], 2) for n in USERS)],
            row("LightGBM scoring 100 items, ms", "ms", "lightgbm"),
            row("HSTU scoring 100 items, ms", "ms", "hstu {}"),
            row("Summarizing, which the snapshot saves, ms", "ms", "summarize {}"),
            row("The user's stored row, kB", "row_bytes", "{}", 1e3),
            row("HSTU's cache, kB", "hstu_cache_bytes", "{}", 1e3),
        ],
    )


def cost(results: Results) -> str:
    auc, ms = results["cost"]["auc"], results["cost"]["ms"]

    def cell(model: str, timed: str) -> str:
        return f"{auc[model]:.4f}, {number(ms[timed], 2)}"

    ours = {
        "VISTA, as served": cell("VISTA", "VISTA compiled"),
        "VISTA, in PyTorch": cell("VISTA", "VISTA"),
        "The same with `model.factors=false`": cell(*["VISTA without factors"] * 2),
    }
    rows = [[title, *[""] * len(HISTORIES), figures] for title, figures in ours.items()]
    rows += [[name, *(cell(*[f"{name} {n}"] * 2) for n in HISTORIES), ""] for name in BASELINES]
    return table(["AUC, and ms", *(f"{n:,} events" for n in HISTORIES), "All events"], rows)


def http(results: Results) -> str:
    found = results["http"]
    rows = (
        [
            f"`/v1/{route}`",
            number(found["per_cpu_second"][route]),
            f"{found['share'][route]:.0%}",
            *(f"{number(each, 2)} ms" for each in found["latency_ms"][route].values()),
        ]
        for route in ("score", "recommend")
    )
    header = ["Route", "Requests per CPU second", "Share of the empty application's", "p50", "p99"]
    return table(header, rows)


def attention(results: Results) -> str:
    seconds = results["attention"]["seconds"]
    rows = ([f"`{mode}`", *(number(seconds[f"{mode} {n}"], 2) for n in LENGTHS)] for mode in MODES)
    return table(["CPU seconds", *(f"{n:,} events" for n in LENGTHS)], rows)


def kernels(results: Results) -> str:
    return (
        "Of {compiled} compiled kernels, {with_matrix_instructions} use the GPU's matrix "
        "instructions, and {with_spills} spill registers.".format(**results["kernels"])
    )


def jobs(results: Results) -> str:
    ours, theirs = results["prepare"]["vista"], results["prepare"]["duckdb"]
    one, two = results["workers"]["rows_per_second"].values()
    rows = [
        [
            f"`vista prepare` on 50 million events: {number(ours, 2)} s",
            f"DuckDB's sort: {number(theirs, 2)} s",
            number(ours / theirs, 2),
        ],
        [
            f"Training on two workers: {number(two)} rows a second",
            f"One worker: {number(one)}",
            number(two / one, 2),
        ],
    ]
    for users, events in SHAPES:
        cpu = results["round"][f"{users} {events}"]
        usual, full = (cpu["append"] + cpu[name] for name in ("refresh", "full"))
        rows.append(
            [
                f"A round for {users:,} users of {events:,} events: {number(usual, 2)} CPU s",
                f"Summarizing everyone: {number(full, 2)} CPU s",
                number(usual / full, 2),
            ]
        )
    return table(["Measure", "Against", "Ratio"], rows)


def largest_run(results: Results) -> str:
    run, serve = results["scale"]["run"], results["scale"]["serve"]
    prepare, train, summarize = (run[step] for step in ("prepare", "train", "summarize"))
    found = results["scale"]["index"]["share_of_exact_top"]

    def step(figures: dict[str, float], what: str) -> str:
        seconds, size = figures["seconds"], number(figures["stored_gb"], 2)
        time = f"{seconds:.0f} s" if seconds < 120 else f"{number(seconds / 60, 2)} minutes"
        return f"{time}, and {size} GB for the {what}"

    def latency(route: str) -> str:
        return "p50 {} ms, p99 {} ms".format(*(number(ms, 2) for ms in serve[route].values()))

    rows = {
        "`prepare`": step(prepare, "histories"),
        "Its staging files, at their peak": f"{number(prepare['staging_gb'], 2)} GB",
        "`train`": step(train, "model"),
        "Epochs that fitted in that time, before the refit": number(train["epochs"], 2),
        "`summarize`": step(summarize, "snapshot"),
        "Peak memory of `vista run`": f"{number(run['peak_gb'], 2)} GB",
        "NDCG@10 on the last tenth of the events": _against_baselines(run["lists"]),
        "`vista serve`": (
            f"ready in {serve['seconds_to_start']:.0f} s, and {number(serve['peak_gb'], 2)} GB "
            "of memory"
        ),
        "Scoring 100 items": latency("score"),
        "A list of ten": latency("recommend"),
        "The share of the exact top 100 that the index finds": f"{found:.1%}",
    }
    return table(["Measure", "Result"], rows.items())


def larger_logs(results: Results) -> str:
    run = results["scale"]["run"]
    prepare, summarize = run["prepare"], run["summarize"]

    def row(millions: int) -> list[str]:
        times = millions * 1e6 / run["users"]
        figures = (
            prepare["stored_gb"] * times,
            summarize["stored_gb"] + summarize["users_gb"] * (times - 1),
            run["cores"] * prepare["seconds"] * times / 3600,
            run["cores"] * summarize["seconds"] * times / 3600,
        )
        return [f"{millions} million", *(number(each, 2) for each in figures)]

    header = ["Users", "Histories, GB", "One snapshot, GB", "Core hours to prepare"]
    return table([*header, "Core hours to summarize everyone"], map(row, (10, 100)))


def _against_baselines(lists: dict[str, float]) -> str:
    names = {"own_frequency": "own frequency", "follows": "what follows", "popular": "popularity"}
    others = ", ".join(f"{lists[f'{key}_ndcg']:.3f} for {name}" for key, name in names.items())
    return f"{lists['ndcg']:.3f}, against {others}"


TABLES = (request, cost, http, attention, kernels, jobs, largest_run, larger_logs)
