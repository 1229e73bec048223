"""Where a workspace's logs come from, so that a scheduled run can look there for more."""

from collections.abc import Iterable, Mapping

from vista.store.documents import Document
from vista.store.workspace import Workspace

_FILE = "sources.json"


class Sources(Document):
    locations: tuple[str, ...] = ()
    """Files, folders, globs and Kafka topics, as they were given to `prepare`."""
    fingerprints: dict[str, tuple[str, str]] = {}  # noqa: RUF012
    """For each file, its stamp and fingerprint when it was last read, to spare reading it again."""

    @classmethod
    def of(cls, workspace: Workspace) -> "Sources":
        return cls.read(workspace.root / _FILE)


def remember_sources(
    workspace: Workspace, locations: Iterable[str], fingerprints: Mapping[str, tuple[str, str]]
) -> None:
    given = tuple(locations)
    Sources.change(
        workspace.root / _FILE,
        lambda old: Sources(
            locations=tuple(dict.fromkeys(old.locations + given)),
            fingerprints={**old.fingerprints, **fingerprints},
        ),
    )
