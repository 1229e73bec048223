"""`vista prepare --remove`: which stored sources are meant, and how their events come out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase

from vista.data.logs.discover import LogFile, NothingThere, find_files, fingerprint
from vista.errors import VistaError
from vista.files import Location
from vista.platform.kafka import is_topic
from vista.platform.prepare.intake import NOTHING_LEFT, Intake, is_under, read_afresh
from vista.progress import Progress
from vista.store.prepared.dataset import DatasetManifest
from vista.store.versioning.workspace import Workspace


def removal_of(
    locations: Sequence[str],
    frames: Sequence[LogFile],
    old: DatasetManifest,
    workspace: Workspace,
    progress: Progress,
) -> Intake:
    """A source need not be there any more."""
    keys = {key for each in locations for key in _sources_at(each, old)}
    for frame in frames:
        if (mark := fingerprint(frame)) not in old.sources:
            raise VistaError(f"{frame.url} was never prepared in this workspace.")
        keys.add(mark)
    removed = old.removed | {key: old.sources[key] for key in keys & old.sources.keys()}
    read = {mark: url for mark, url in old.sources.items() if mark not in keys}
    if old.layout.events.own_history or keys - old.numbers.keys():
        why = "Its events are stored as one with those of other sources"
        rest = old.model_copy(update={"sources": read, "removed": removed})
        if not read:
            raise VistaError(NOTHING_LEFT)
        return replace(read_afresh([], {}, rest, why, workspace, progress), taken_out=(0,))

    numbers = {number for key in keys for number in old.numbers[key]}
    files: dict[str, LogFile] = {}
    sharing = [k for k, held in old.overlaps.items() if k not in keys and numbers & set(held)]
    for key in sharing:
        url = old.sources.get(key, key)
        found = [] if is_topic(url) else _files_at(url)
        if found and (mark := fingerprint(found[0])) in sharing:
            files[mark] = found[0]
        else:
            progress.warn(
                f"{url} had some of the same events. It cannot be read again, so those go too."
            )
    again, listed = range(len(files)), list(files.values())
    names, taken_out = [file.unit for file in listed], tuple(sorted(numbers))
    return Intake(listed, list(files), names, read, {}, old.homes, removed, again, taken_out)


def _sources_at(location: str, old: DatasetManifest) -> set[str]:
    if is_topic(location):
        if location not in old.numbers:
            raise VistaError(
                f"No stored event is marked as being from {location}. Those that release 0.2.0 or "
                "an earlier one read from a topic cannot be told from the rest."
            )
        return {location}
    url = Location.of(location).url
    keys = set(map(fingerprint, _files_at(location))) & old.sources.keys()
    if versions := [mark for mark, own in old.sources.items() if own == url]:
        # A name may have been used again for other rows, so only what the file grew from goes too.
        keys = keys or {versions[-1]}
        for mark in reversed(versions):
            held = {number for key in keys for number in old.overlaps.get(key, ())}
            keys |= {mark} if held & set(old.numbers.get(mark, ())) else set()
    else:
        own = {mark: old.homes.get(each, each) for mark, each in old.sources.items()}
        keys |= {m for m, each in own.items() if is_under(each, url) or _matches(each, url)}
    if not keys:
        gone = any(is_under(each, url) for each in old.removed.values())
        what = "has been taken out of" if gone else "was never prepared in"
        raise VistaError(f"{location} {what} this workspace, so there is nothing to remove.")
    return keys


def _matches(url: str, pattern: str) -> bool:
    """Name by name, so that a star stays within its folder."""
    names, patterns = url.split("/"), pattern.split("/")
    return len(names) >= len(patterns) and all(map(fnmatchcase, names, patterns))


def _files_at(location: str) -> list[LogFile]:
    with suppress(NothingThere):
        return find_files([location])
    return []
