import pytest

from tests.support import ROOT, close, same_pose
from torch6d.io import FileError
from torch6d.simulation import Scenario, load_scenario, run_study


def load(tmp_path, text):
    (tmp_path / "scenario.yaml").write_text(text)
    return load_scenario(tmp_path / "scenario.yaml")


def test_the_paper_file_is_the_preset():
    found, preset = load_scenario(ROOT / "configs/paper.yaml"), Scenario.paper()
    same_pose(found.route.pose, preset.route.pose)
    close(
        run_study(found, 2).bounds["posterior"].over_time(),
        run_study(preset, 2).bounds["posterior"].over_time(),
    )


def test_the_free_layout_example_is_consistent():
    assert 0.9 < run_study(load_scenario(ROOT / "configs/warehouse.yaml"), 60).estimators["fusion"].nees < 1.1


def test_defaults_and_exponents(tmp_path):
    scenario = load(tmp_path, "process_std: {translation_m: 1e-3, rotation_rad: [0, 0, 2E-2]}")
    assert scenario.process_std == (0.001, 0.001, 0.001, 0, 0, 0.02)
    assert scenario.scene.noise_bandwidth_hz == 100e6
    assert load(tmp_path, "anchors: [{position_m: [1, 2, 3]}]").scene.noise_bandwidth_hz is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "version: 1\nradio:\n  power_db: 3",
            "line 3: unknown key 'radio.power_db'; did you mean 'power_dbm'",
        ),
        ("anchors:\n- position_m: [1, 2]", "line 2: anchors.0.position_m"),
        ("radio: {power_dbm: .nan}", "radio.power_dbm"),
        ("radio: {subcarriers: true}", "radio.subcarriers"),
        ("version: 2", "version"),
        ("clock_bias: true\nclock_bias: false", "line 2: .*duplicate key"),
        ("anchor_array: {shape: [100000, 100000]}", "limit of 16,384 elements"),
        ("prior_std: {translation_m: 0, rotation_rad: 1}", "prior_std must be"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a: " + "[" * 500, "nested deeper"),
        ("a: &a [*a]", "refers to itself"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}]\n" for i in range(25)),
            "expands to more",
        ),
        ("- 1", "must hold keys"),
        ("", "must hold keys"),
    ],
    ids=lambda value: value[:24],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        load(tmp_path, text)
