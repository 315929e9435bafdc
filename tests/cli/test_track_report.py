import math
import shutil
from itertools import combinations

import pytest
import torch
from matplotlib.text import Text
from playwright.sync_api import sync_playwright

from examples.scenes import random_scene
from tests.support import files
from torch6d.io import NamedPoses
from torch6d.lie import pose_from_euler
from torch6d.recordings._model._hyperparameters import Hyperparameters
from torch6d.report._charts import _anchor_names
from torch6d.report._drawing import route_figure
from torch6d.report._track_report import _noise_table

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
    assert f"{NAME[:12]}…{NAME[-11:]}" in page.locator("#route .annotation-text").all_text_contents()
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


def crowded_anchors():
    """A ring, four above each other, four close together, and odd names."""
    ring = [[10 * math.cos(k), 7 * math.sin(k), 3] for k in range(14)]
    places = [*ring, *[[0, 0, z] for z in range(4)], *[[4 + 0.1 * k, 2, 3] for k in range(4)]]
    names = [
        r"$\oops$",
        "<b>北",
        "hall 7, north wall, above gate number 12",
        *[f"A{k}" for k in range(3, len(places))],
    ]
    return NamedPoses(tuple(names), pose_from_euler(torch.tensor(places, dtype=torch.float64)))


@pytest.mark.filterwarnings("error:Glyph")
def test_the_figure_names_every_anchor_apart():
    anchors = crowded_anchors()
    poses = anchors.pose.tensor()
    figure = route_figure(poses[:3], "estimate", {}, poses, anchors.names)
    figure.draw_without_rendering()
    flat = figure.axes[1]
    odd = [r"$\oops$", r"<b>\u5317", "hall 7, nort…e number 12"]
    assert [text.get_text() for text in flat.texts] == [*odd, *anchors.names[3:]]
    boxes = [Text.get_window_extent(text) for text in flat.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert not any(box.contains(*point) for box in boxes for point in flat.transData.transform(poses[:, :2]))
    assert all(flat.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_chart_names_every_anchor_apart():
    names = _anchor_names(crowded_anchors(), [[-12, 12], [-9, 9]])
    assert len(names) == 22 and names[1]["text"] == "&lt;b&gt;北"
    for a, b in combinations(names[14:18], 2):
        assert abs(a["ax"] - b["ax"]) > 24 or abs(a["ay"] - b["ay"]) > 14


@pytest.mark.parametrize(
    ("motion", "is_level", "values"),
    [
        ("body", False, "15 1 2 3 4 5"),
        ("body", True, "15 1 2 5"),
        ("world", False, "15 1 3 5"),
        ("world", True, "15 1 5"),
        ("imu", True, "15 0.003 0.05 0.0001 0.001 0.003 0.2 0.03"),
        ("odometry", False, "0.01 0.002 0.005 0.001"),
    ],
)
def test_each_noise_level_has_a_row(motion, is_level, values):
    model = Hyperparameters(
        motion, clock="drifting", forward=1, sideways=2, vertical=3, tilt=4, yaw=5, angle=math.radians(6)
    )
    rows = _noise_table(model.by_name({"angle": "angle_std"}, [motion], {}), is_level).rows
    assert [value for _, value, _ in rows] == [*values.split(), "6", "0.01", "0.01"]
    assert [unit for *_, unit in rows[-3:]] == ["°", "m/√s", "m/s/√s"]
    assert len({label for label, *_ in rows}) == len(rows)
