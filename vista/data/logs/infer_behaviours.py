"""Deciding which of a log's behaviours are impressions, and which are tasks in what order."""

from collections.abc import Sequence

from vista.config.data import DataConfig
from vista.data.behaviours import Kind, implies, kind_of
from vista.data.logs import numbers
from vista.data.logs.layout import Label
from vista.data.logs.sample import Sample
from vista.errors import VistaError

MOST_BEHAVIOURS = 16


def commonest_first(sample: Sample, column: str, item: str) -> list[str]:
    """Of the rows that have an item. Analytics exports also log page views and the like."""
    text = sample.aligned(column).filter(sample.aligned(item).is_valid())
    counts = numbers.behaviours(text).values.drop_null().value_counts().to_pylist()
    return [each["values"] for each in sorted(counts, key=lambda each: -each["counts"])]


def behaviour_labels(
    sample: Sample, column: str, item: str, stated: Sequence[str], config: DataConfig
) -> list[Label]:
    """A task for each `stated` behaviour, or else for each that is more than an impression."""
    seen = commonest_first(sample, column, item)
    funnel = [step.lower() for step in config.funnel or ()]
    found = (
        f'{sample.source.file.url}: the first rows of column "{column}" hold '
        f"{', '.join(sorted(seen[:MOST_BEHAVIOURS])) or 'nothing'}"
    )
    wanted = [task.lower() for task in stated]
    if wanted and set(wanted).isdisjoint(seen):
        raise VistaError(f"{found}, and none of data.tasks: {', '.join(stated)}.")
    if funnel and funnel[0] not in seen:
        raise VistaError(f"{found}, and not {funnel[0]}, the first step of data.funnel.")
    shallowest = _impressions(list(dict.fromkeys(seen + wanted)))
    impressions = funnel[:1] or shallowest
    if wanted and not impressions:
        others = (v for v in seen if v not in wanted and kind_of(v) is None)
        impressions = [value for value in others if value == seen[0]]
    if not set(wanted).isdisjoint(impressions):
        sample.doubts.append(
            f"{impressions[0]} is the first step of this log, so as a task it only means that "
            "nothing more was done, and no action is credited to it. "
            "Consider leaving it out of data.tasks."
        )
        impressions = []

    tasks = list(stated)
    if not tasks:
        tasks = [value for value in dict.fromkeys(seen + funnel) if value not in impressions]
        if not tasks or not 2 <= len(set(seen + funnel)) <= MOST_BEHAVIOURS:
            raise VistaError(
                f"{found}. List the behaviours to predict in data.tasks, or set data.tasks=[] if "
                "every row is a positive."
            )
        tasks.sort(key=lambda task: _precedence(task, funnel), reverse=True)
        if not (funnel[1:] or config.objective):
            _check_what_ranks(sample, tasks, seen, found)

    def label(task: str) -> Label:
        own = task.lower()
        first_step = own in shallowest and own not in funnel[1:]
        return Label(
            task=task,
            column=column,
            behaviour=own,
            seen=() if stated else tuple(sorted({*seen, *funnel})),
            deeper=tuple(funnel[funnel.index(own) + 1 :]) if own in funnel[1:] else (),
            ordered=not (funnel or first_step),
            impressions=tuple(impressions),
        )

    return list(map(label, tasks))


def _impressions(seen: list[str]) -> list[str]:
    """The shallowest step, if it is a mere view or every other welcome behaviour implies it."""
    steps = {value: kind for value in seen if (kind := kind_of(value)) is not None and kind >= 0}
    if not steps:
        return []
    lowest = min(steps.values())
    deeper = [kind for kind in steps.values() if kind != lowest]
    if lowest > Kind.VIEWED and not (deeper and all(implies(each, lowest) for each in deeper)):
        return []
    first, *others = (value for value, kind in steps.items() if kind == lowest)
    # Of "view" and "read", one follows the other. Two kinds of view are both just that.
    return [first, *(value for value in others if deeper or "view" in value or value == "pv")]


def _precedence(task: str, funnel: list[str]) -> tuple[int, float]:
    kind = kind_of(task)
    return funnel.index(task) if task in funnel else -1, -0.5 if kind is None else kind


def _check_what_ranks(sample: Sample, tasks: list[str], seen: list[str], found: str) -> None:
    """The first task orders the lists, so its name must say that it is welcome."""
    unknown = [task for task in tasks if kind_of(task) is None]
    if tasks[0] not in unknown:
        return
    if len(unknown) > 1:
        raise VistaError(
            f"{found}. Which should order the lists? If they are steps, list them from the "
            f"shallowest, as in data.funnel=[{', '.join(seen)}]. Otherwise list the tasks in "
            "data.tasks, with that one first, or weigh them in data.objective."
        )
    sample.doubts.append(
        f"{tasks[0]} was taken to be a good sign, so it orders the lists. "
        f"If it counts against an item, set data.objective={{{tasks[0]}: -1}}."
    )
