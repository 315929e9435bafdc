import doctest
import re
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import torch6d as t6
from tests.support import ROOT, python
from torch6d.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.stem in ("tutorial", "learning")))
        for page in PAGES
        if "```python" in page.read_text()
    ],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks share one namespace. The tutorial's shell blocks run too, in their places."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(code, namespace)
        elif page.name == "tutorial.md":
            for program, *arguments in map(shlex.split, code.replace("\\\n", " ").splitlines()):
                if program == "python":
                    python(*arguments, PYTHONPATH=str(ROOT))
                else:
                    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
                    assert result.exit_code == 0, result.output
    assert len(namespace) > 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize("layer", [t6.ICRB, t6.Tracker, t6.LiveTracker])
def test_docstring_examples(layer):
    example = doctest.DocTestParser().get_doctest(layer.__doc__, {}, layer.__name__, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_the_readmes_five_lines_give_its_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given, shown = re.findall(r"(?m)^```\n((?:time_s|Verdict).*?)```", PAGES[0].read_text(), re.S)
    for name, lines in zip(
        ("paths", "anchors"), zip(*map(str.split, given.splitlines()), strict=True), strict=True
    ):
        (tmp_path / f"{name}.csv").write_text("\n".join([*lines, ""]))
    result = CliRunner().invoke(
        main, ["track", "paths.csv", "--anchors", "anchors.csv"], catch_exceptions=False
    )
    verdict, pose = shown.split("\n\n")
    assert verdict in result.output
    assert np.loadtxt("results/track/track.tum") == pytest.approx(np.loadtxt(pose.splitlines()), abs=0.01)
