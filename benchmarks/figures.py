"""The file of results behind the manual's tables. All of them are from one commit."""

import subprocess
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from vista.errors import VistaError

ROOT = Path(__file__).parents[1]
FILE = ROOT / "docs/figures.json"
_MEASURED = ("vista", "configs", "requirements", "benchmarks", ":!benchmarks/pages")
"""A change to these can change a figure."""
Result = dict[str, Any]


class Figures(BaseModel):
    commit: str
    machines: list[str] = []
    results: dict[str, Result] = {}

    @classmethod
    def read(cls, file: Path = FILE) -> "Figures":
        return cls.model_validate_json(file.read_bytes())

    def write(self, file: Path = FILE) -> None:
        draft = file.with_suffix(".draft")
        draft.write_text(self.model_dump_json(indent=1) + "\n")
        draft.replace(file)


def begin_or_resume(afresh: bool, file: Path = FILE, root: Path = ROOT) -> Figures:
    if file.exists() and not afresh:
        figures = Figures.read(file)
    else:
        figures = Figures(commit=_git(root, "rev-parse", "--short", "HEAD")[0])
    check_code(figures, root)
    return figures


def check_code(figures: Figures, root: Path = ROOT) -> None:
    """Refuse to go on unless the code on disk is that of the figures' commit."""
    changed = _git(root, "diff", "--name-only", figures.commit, "--", *_MEASURED)
    changed += _git(root, "ls-files", "--others", "--exclude-standard", "--", *_MEASURED)
    if changed:
        raise VistaError(
            f"The figures must all be of commit {figures.commit}, but {changed[0]} differs from "
            "it. Commit your changes and measure everything again with --afresh, or name the runs "
            "that you only want to see."
        )


def _git(root: Path, *arguments: str) -> list[str]:
    return subprocess.check_output(["git", *arguments], cwd=root, text=True).splitlines()
