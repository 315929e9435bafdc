import shutil

import pytest
from playwright.sync_api import sync_playwright

from examples.scenes import random_scene
from tests.support import files

NAME = "<b>x</b>&amp;%{y}</script><img src=x onerror=alert(1)>"


@pytest.fixture
def page():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        yield browser.new_context(offline=True).new_page()
        browser.close()


def test_the_report_in_a_browser(page, command, tmp_path):
    random_scene(8, "everything").write(tmp_path)
    for path in (tmp_path / "paths.csv", tmp_path / "anchors.csv"):
        path.write_text(path.read_text().replace("A0", NAME))
    command("track", *files(tmp_path))
    alone = shutil.copy(tmp_path / "out/report.html", tmp_path / "alone.html")
    trouble, requests = [], []
    for event in ("pageerror", "dialog"):
        page.on(event, trouble.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(alone.as_uri())

    assert page.locator("h2").first.inner_text() == "Verdict: good"
    assert all(
        page.locator(f"#{chart} .scatterlayer .trace").count()
        for chart in ("route", "residuals", "cdf", "axes")
    )
    assert NAME in page.locator("#route .textpoint").all_text_contents()
    assert NAME in page.locator("#residuals .legendtext").all_text_contents()
    assert NAME in page.locator("td").all_text_contents()

    page.locator("#route").scroll_into_view_if_needed()
    start = page.locator("#route .scatterlayer .point").first.bounding_box()
    x, y = start["x"] + start["width"] / 2, start["y"] + start["height"] / 2
    page.mouse.move(x, y)
    assert "±" in page.locator("#route .hovertext").text_content()
    width = "(([low, high]) => high - low)(document.getElementById('route').layout.xaxis.range)"
    before = page.evaluate(width)
    page.mouse.down()
    page.mouse.move(x + 60, y + 40, steps=5)
    page.mouse.up()
    page.wait_for_function(f"{width} < {before / 3}")
    assert not trouble and [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
