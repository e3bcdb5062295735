import shutil

import pytest


@pytest.fixture(scope="module")
def opened(browser, finished, tmp_path_factory):
    """(the page, every address that it asked for, the run's metrics), from a copy with no file beside it."""
    settings = ("simulation.duration=60", "simulation.n_channels=4", "cv.folds=4", "chance.surrogates=39")
    folder, metrics = finished("study=ecog_force", *settings, "analyses.groups={a:[ECOG01]}")
    alone = shutil.copy(folder / "report.html", tmp_path_factory.mktemp("alone"))
    page, requests = browser.new_page(offline=True, viewport={"width": 1200, "height": 700}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(f"file://{alone}")
    return page, requests, metrics


def test_the_first_screen_has_the_label_the_verdict_and_the_scores(opened):
    page, _, metrics = opened
    tops = [
        page.locator(selector).bounding_box()["y"] for selector in (".simulated", "#verdict", "#table-scores")
    ]
    assert tops == sorted(tops)
    assert tops[-1] < 600
    assert page.inner_text("h1") == "Force and EMG were decoded above chance and baseline."
    force = metrics["targets"]["Force"]
    cells = page.locator("#table-scores tbody tr").first.locator("td").all_inner_texts()
    assert cells[:4] == [
        "Force",
        *(f"{value:.3f}" for value in (force["r"], force["fvaf"], force["chance"]["r_95"])),
    ]


def test_every_figure_shows_with_no_other_file(opened):
    page, requests, _ = opened
    assert page.locator("h2").all_inner_texts()[:6] == [
        "Predicted against measured",
        "Scores by fold",
        "Each band alone",
        "Each electrode alone",
        "Groups of electrodes",
        "What was done to the data",
    ]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 900)") == [True] * 5
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_a_phone_needs_no_sideways_scrolling(opened):
    page = opened[0]
    page.set_viewport_size({"width": 390, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.set_viewport_size({"width": 1200, "height": 700})
