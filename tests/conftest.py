import json
import os

import pytest
import torch
from click.testing import CliRunner

from torch6d.cli import main


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_configure():
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


@pytest.fixture(params=["reference", "fused"])
def backend(request):
    return request.param


@pytest.fixture
def command(tmp_path):
    """Run a command into a scratch folder; give its metrics, or with ``fails`` its message."""

    def run(*arguments, fails=False, out="out"):
        result = CliRunner().invoke(
            main, [*map(str, arguments), "--out", str(tmp_path / out)], catch_exceptions=False
        )
        assert (result.exit_code != 0) == fails, result.output
        return result.output if fails else json.loads((tmp_path / out / "metrics.json").read_text())

    return run
