import os
import subprocess
import sys
import zipfile

import pytest

from examples.walk import write_walk
from tests.support import ROOT, python
from tests.test_promises import PACKAGES


def build(tmp_path):
    """From a clone, so that only committed files count; the wheel is built from the sdist."""
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    python("-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", tmp_path / "clone")
    return {
        "wheel": next(tmp_path.glob("dist/*.whl")),
        "sdist": next(tmp_path.glob("dist/*.tar.gz")),
        "git": f"git+{(tmp_path / 'clone').as_uri()}",
    }


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    names = {
        name for name in zipfile.ZipFile(build(tmp_path)["wheel"]).namelist() if ".dist-info/" not in name
    }
    clone = tmp_path / "clone"
    assert names == {
        file.relative_to(clone).as_posix()
        for file in (clone / "torch6d").rglob("*")
        if file.is_file() and file.suffix != ".pyc"
    }
    assert "torch6d/py.typed" in names


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_every_command_runs_from_a_read_only_install(tmp_path, kind):
    site = tmp_path / "site"
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--no-compile",
        "--target",
        site,
        build(tmp_path)[kind],
    )
    write_walk(tmp_path, 0, gaps=[], steps=10)
    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    for arguments in (
        "run --runs 2",
        "bound --trials 2",
        "track paths.csv --anchors anchors.csv --planar",
        "train --trainer.max_epochs=1",
    ):
        subprocess.run(
            [sys.executable, site / "bin/torch6d", *arguments.split()],
            cwd=tmp_path,
            env=environment,
            check=True,
        )
        assert (tmp_path / "results" / arguments.split()[0] / "report.html").exists()
    assert sys.platform != "linux" or list((tmp_path / "cache").rglob("*.o"))


@pytest.mark.parametrize(
    "package",
    [
        "simulation",
        *[pytest.param(name, marks=pytest.mark.long) for name in PACKAGES if name != "simulation"],
    ],
)
def test_importing_draws_no_warning(package):
    """PyPose uses ``torch.jit.script``, which PyTorch deprecates. A user's own use of it must still warn."""
    ignored = "[each for each in warnings.filters if each[0] == 'ignore' and 'jit.script' in str(each)]"
    program = f"import warnings, torch6d.{package}; print({ignored})"
    assert python("-W", "error:`torch.jit.script` is", "-c", program).strip() == "[]"
