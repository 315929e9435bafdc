import pytest

from tests.support import python, same_numbers
from torch6d.io import format_tum
from torch6d.simulation import Scenario


def test_run_writes_a_self_contained_report_and_repeats_itself(command, tmp_path):
    metrics = command("run", "--runs", 4, "--seed", 1)
    assert {"snapshot", "error_state", "fusion", "euler"} <= metrics["estimators"].keys()
    assert metrics["settings"]["backend"] == "fused"
    assert metrics["bounds"]["posterior"]["position_rmse_m"] == pytest.approx(0.186, rel=0.05)
    page = (tmp_path / "out/report.html").read_text()
    assert page.count('src="data:image/png') == len(list((tmp_path / "out").glob("*.png"))) == 4
    same_numbers(command("run", "--runs", 4, "--seed", 1), metrics)


def test_run_on_a_file_whose_name_is_markup(command, tmp_path):
    path = tmp_path / "<b>[red]$x_.tum"
    path.write_text(format_tum(Scenario.paper().route))
    metrics = command("run", "--trajectory", path, "--runs", 8, "--power-dbm", 10)
    assert 0.8 < metrics["estimators"]["fusion"]["nees"] < 1.2
    assert "&lt;b&gt;[red]" in (tmp_path / "out/report.html").read_text()


def test_bound(command):
    metrics = command("bound", "--trials", 6)
    bounds, errors = metrics["bounds"], metrics["snapshot_errors"]["iq"]
    assert (
        errors["gross_share"][-1] == 0 and errors["position_rmse_m"][0] > 100 * errors["position_rmse_m"][-1]
    )
    assert bounds["snapshot"]["peb_m"][-1] == pytest.approx(0.102, rel=0.04)
    assert bounds["snapshot"]["rmeb_rad"][-1] == pytest.approx(0.0139, rel=0.04)
    assert bounds["published"]["peb_m"][1] == pytest.approx(3.48626616391876)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.yaml"], "missing.yaml: cannot be read"),
        (["--runs", 0], "--runs"),
        (["--power-dbm", "nan"], "--power-dbm"),
    ],
)
def test_user_errors_are_messages(command, arguments, message):
    assert message in command("run", *arguments, fails=True)


def test_help_does_not_import_torch():
    code = "import sys; from torch6d.cli import main; main(['run', '--help'], standalone_mode=False)"
    code += "; print('torch' in sys.modules)"
    assert python("-c", code).endswith("False\n")


@pytest.mark.parametrize(
    "arguments", [["run"], ["bound"], ["track", "file"], ["train"]], ids=lambda arguments: arguments[0]
)
def test_a_missing_device_is_named(command, arguments):
    assert "--device" in command(*arguments, "--device", "cuda:99", fails=True)
