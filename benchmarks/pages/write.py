"""Put each table between its page's `<!-- NAME -->` and `<!-- end -->`."""

import re

from benchmarks.figures import ROOT, Figures, Result
from benchmarks.pages import quality, speed
from benchmarks.pages.plot import plot

PAGES = (ROOT / "docs/quality.md", ROOT / "docs/performance.md")
_BLOCK = re.compile(r"^<!-- (\w+) -->\n.*?^<!-- end -->$", re.M | re.S)


class _NotMeasured(LookupError):
    pass


class _Results(dict[str, Result]):
    def __missing__(self, name: str) -> Result:
        raise _NotMeasured(name)


def with_tables(page: str, figures: Figures) -> str:
    """A table that still lacks a run says so, which leaves no figure of an earlier commit."""
    tables = {each.__name__: each for each in (*quality.TABLES, *speed.TABLES)}

    def block(old: re.Match[str]) -> str:
        try:
            text = (
                _origin(figures)
                if old[1] == "origin"
                else tables[old[1]](_Results(figures.results))
            )
        except _NotMeasured:
            text = "This has not been measured yet."
        return f"<!-- {old[1]} -->\n\n{text}\n\n<!-- end -->"

    return _BLOCK.sub(block, page)


def _origin(figures: Figures) -> str:
    minutes = sum(each["minutes"] / each["side_by_side"] for each in figures.results.values())
    return (
        f"Every figure in the manual is from commit {figures.commit}, on "
        f"{'; and on '.join(figures.machines)}. Measuring them took {minutes / 60:.1f} hours."
    )


def write_pages(figures: Figures) -> None:
    for page in PAGES:
        page.write_text(with_tables(page.read_text(), figures))
    if "cost" in figures.results:
        plot(figures.results["cost"], ROOT / "docs/quality-against-cost.svg")
