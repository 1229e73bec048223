"""What a reader of the report sees, in a real browser."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

import vista
from benchmarks.tastes import rounds_of
from tests.platform.test_page import title, with_titles
from tests.platform.test_page_in_browser import PHONE, browser_page
from tests.support import SIZES, Lines, copy_of, prepared
from vista.platform.analysis.report.step import report
from vista.platform.batch_summarize.step import summarize
from vista.platform.train.step import train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]


@pytest.fixture
def changed(tastes, tmp_path):
    """Three steady rounds, and then one in which tastes have changed."""
    workspace = copy_of(tastes, tmp_path)
    for at in range(20, 24):
        prepared(workspace, rounds_of(at, at + 1, *SIZES, taste=int(at == 23)), name=at)
        summarize(workspace, workspace.config(), Lines())
    return workspace


@contextmanager
def opened(workspace, folder, **device):
    report(workspace, str(file := folder / "report.html"), workspace.config())
    with browser_page(**device) as page:
        page.goto(file.as_uri())
        yield page


def section(page, name):
    return page.locator("section").filter(has=page.get_by_role("heading", name=name, exact=True))


def test_after_an_append_the_tables_are_todays_and_the_old_ones_say_so(changed, tmp_path):
    today = vista.evaluate(changed.root.url)["label"]
    stored = vista.status(changed.root.url)["metrics"]["label"]
    assert today["ndcg"] < stored["ndcg"] - 0.02
    with opened(changed, tmp_path) as page:
        now, then = section(page, "Quality").inner_text().split("On the day of training")
        for text, own, other in ((now, today, stored), (then, stored, today)):
            assert f"this model\t{own['ndcg']:.4f}" in text
            assert f"popular now\t{own['popular_ndcg']:.4f}" in text
            assert f"this model\t{other['ndcg']:.4f}" not in text
        assert "to 2023-11-16T23:59:42Z" in now
        assert "to 2023-11-16T15:59:42Z" in then
        assert f"NDCG@10 is {today['ndcg']:.4f}" in section(page, "Verdict").inner_text()


def test_it_opens_with_a_verdict_and_every_figure_names_its_model(changed, tmp_path):
    old = changed.require("models").name
    train(changed, changed.config(None, ["train.max_steps=1"]), Lines())
    new = changed.require("models").name
    with opened(changed, tmp_path) as page:
        expect(page.locator("h2").first).to_have_text("Verdict")
        expect(page.locator(".alarm").first).to_be_in_viewport()
        verdict = section(page, "Verdict")
        expect(verdict).to_contain_text("lists are worse than the best baseline")
        expect(verdict).to_contain_text(f"It is worse than model {old}")
        expect(verdict).to_contain_text("NDCG@10 fell to")
        expect(verdict).to_contain_text(f"It is not served yet: model {old} is")

        of_the_old = {"Live quality", "Some users' lists", "Map of summaries"}
        figures = page.locator("section:has(table, svg, dl)").all()
        assert len(figures) >= 8
        for each in figures:
            source, name = (
                each.locator(".source").first.inner_text(),
                each.locator("h2").inner_text(),
            )
            assert (old in source, new in source) == (name in of_the_old, name not in of_the_old)
        expect(section(page, "Some users' lists")).to_contain_text("not the model of this report")


@pytest.mark.parametrize("width", [375, 320])
def test_the_report_fits_a_phone(changed, tmp_path, width):
    with opened(changed, tmp_path, viewport={"width": width, "height": 700}, **PHONE) as page:
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        # As they are drawn, after the chart has been shrunk to fit.
        sizes = page.locator("svg text").evaluate_all(
            "all => all.map(t => parseFloat(getComputedStyle(t).fontSize) * t.ownerSVGElement"
            ".getScreenCTM().a)"
        )
        assert min(sizes) >= 10
        table = section(page, "Quality").locator(".table").nth(1)
        table.evaluate("table => { table.scrollIntoView(); table.scrollLeft = 1000 }")
        for cell in ("td:first-child", "td:last-child"):
            expect(table.locator(cell).last).to_be_in_viewport(ratio=0.9)


def test_the_report_shows_histories_beside_lists(tmp_path):
    titled = with_titles(tmp_path)
    report(titled, str(file := tmp_path / "report.html"), titled.config())
    with browser_page() as page:
        page.goto(file.as_uri())
        user = (
            section(page, "Some users' lists")
            .locator("h3")
            .first.inner_text()
            .split()[1]
            .rstrip(",")
        )
        history, listed = page.locator("h3 + .row").first.locator("table").all()
        titles = listed.locator("td:first-child").all_inner_texts()
        assert titles == list(map(title, vista.Ranker(titled.root.url).recommend(user)["item_ids"]))
        assert history.bounding_box()["x"] < listed.bounding_box()["x"]
        assert history.bounding_box()["y"] == listed.bounding_box()["y"]
        assert page.locator("img").count() == 0
