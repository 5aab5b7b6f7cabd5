"""The report in a real browser, at a laptop's width and at a phone's. Only local files are opened."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import hetsim
from hetsim.report.pages.page import write_report

pytestmark = pytest.mark.slow

EXAMPLES = Path(hetsim.__file__).parent / "examples"
SCREENS = {"laptop": {"width": 1280, "height": 660}, "phone": {"width": 390, "height": 750}}
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
ANSWERS = {
    "day": "at time 13.75",
    "lockdown": "at time 20",
    "dispatch": "with choices = all, prefer = soonest. The worst",
    "cache-size": "policy = lru is best",
}


@pytest.fixture(scope="module")
def browser():
    names = filter(None, [os.environ.get("HETSIM_TEST_BROWSER"), "chromium", "chromium-browser", "google-chrome"])
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("No Chromium on PATH: install it, or set HETSIM_TEST_BROWSER to its program")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=OFFLINE)


def opened(browser, campaign, folder):
    """The report of a campaign in a new tab, and the list of everything that the tab asks for."""
    path, requests = folder / "report.html", []
    write_report(campaign, path, "report", "1%")
    tab = browser.new_page()
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(path.as_uri())
    return tab, requests


def scrolls_sideways(tab):
    return tab.evaluate("document.documentElement.scrollWidth > window.innerWidth")


@pytest.mark.parametrize("example", ANSWERS)
def test_the_first_screen_has_the_answer_the_verdict_and_the_plot(example, browser, here):
    tab, requests = opened(browser, hetsim.run(EXAMPLES / f"{example}.toml", "out.h5"), here)
    assert ANSWERS[example] in tab.inner_text(".answer")
    for screen in SCREENS.values():
        tab.set_viewport_size(screen)
        for part in (".answer", ".verdict", "figure img"):
            box = tab.locator(part).bounding_box()
            assert box["height"] > 0
            assert box["y"] + box["height"] <= screen["height"]
        assert not scrolls_sideways(tab)

    provenance = tab.locator("details", has_text="Provenance")
    assert not provenance.locator("pre").is_visible()
    provenance.locator("summary").click()
    assert provenance.locator("pre").is_visible()

    tab.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert not scrolls_sideways(tab)
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert [url for url in requests if not url.startswith("data:")] == [tab.url]


def test_users_words_stay_text(browser, here):
    words = "<b id='mine'>" + "long" * 40
    model = {"kind": "rules", "states": ["up", "down"], "n": 3, "initial": "up"}
    model["rules"] = [{"moves": [{"from": "up", "to": "down"}]}]
    model["observables"] = {words: {"values": "down"}}
    study = {"title": words, "model": model, "times": [0, 1], "methods": ["exact"]}
    tab, _ = opened(browser, hetsim.run(study, "out.h5"), here)
    tab.set_viewport_size(SCREENS["phone"])
    assert tab.inner_text("h1") == words
    assert tab.inner_text(".answer").startswith(words)
    assert tab.locator("#mine").count() == 0
    assert not scrolls_sideways(tab)
