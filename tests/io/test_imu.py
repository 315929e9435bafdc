import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import close, shared
from torch6d.io import FileError, read_imu

G, DEGREES = 9.80665, 180 / np.pi
EUROC = "#timestamp [ns]," + ",".join(
    f"{name}_RS_S_{axis} [{unit}]" for name, unit in (("w", "rad s^-1"), ("a", "m s^-2")) for axis in "xyz"
)


def motion(rate=100, sway=0.3, spin=0.2, shake=1.0):
    """Twenty seconds of samples of a device that sways, spins and shakes."""
    times = np.arange(20 * rate) / rate

    def attitude(t):
        return Rotation.from_euler(
            "ZYX", np.stack([spin * t, sway * np.sin(2 * t), sway * np.sin(3 * t)], -1)
        )

    gyro = (attitude(times - 1e-5).inv() * attitude(times + 1e-5)).as_rotvec() / 2e-5
    return times, gyro, attitude(times).inv().apply(shake * np.sin(times[:, None] * [2, 3, 5]) + [0, 0, G])


def read(tmp_path, times, gyro, accel, units=("rad_s", "m_s2")):
    names = [
        f"{name}_{axis}_{unit}" for name, unit in zip(("gyro", "accel"), units, strict=True) for axis in "xyz"
    ]
    rows = np.column_stack([times, gyro, accel])
    np.savetxt(tmp_path / "imu.csv", rows, "%.10f", ",", header=",".join(["time_s", *names]), comments="")
    return read_imu(tmp_path / "imu.csv")


def test_units_are_converted_and_rows_sorted(tmp_path):
    times, gyro, accel = motion()
    found = read(tmp_path, times[::-1], gyro[::-1] * DEGREES, accel[::-1] / G, ("deg_s", "g"))
    close(found.time_ns.double() / 1e9, times)
    close(found.gyro, gyro)
    close(found.accel, accel)
    assert (found.source, found.lines) == (str(tmp_path / "imu.csv"), (2001, 2)) and "sorted" in found.notes[
        0
    ]


@pytest.mark.parametrize("header", [EUROC + "\n", ""])
def test_euroc(tmp_path, header):
    stamps = [1403636579758555393, 1403636579763555585]
    (tmp_path / "data.csv").write_text(header + "".join(f"{stamp},0.1,0.2,0.3,8,0,-4\n" for stamp in stamps))
    found = read_imu(tmp_path / "data.csv")
    assert found.time_ns.tolist() == stamps
    close(found.gyro, [0.1, 0.2, 0.3])
    close(found.accel, [8, 0, -4])


@pytest.mark.parametrize(
    "options", [{"rate": 19}, {"sway": 3, "spin": 4, "shake": 25}, {"sway": 0, "spin": 0, "shake": 0}]
)
def test_real_motion_and_small_flaws_pass(tmp_path, options):
    times, gyro, accel = motion(**options)
    times += np.random.default_rng(0).uniform(0, 0.3 * times[1], len(times))
    kept = np.delete(np.arange(len(times)), [50, 51, 52, 53, 200])
    found = read(tmp_path, times[kept], gyro[kept] + 0.02, 1.05 * accel[kept])
    assert len(found.time_ns) == len(kept) and not any("contradict" in note for note in found.notes)


@pytest.mark.parametrize(
    ("sway", "scales", "units", "message"),
    [
        (0.3, (1, 1.05 / G), ("rad_s", "m_s2"), "name the columns accel_x_g"),
        (0.3, (1, 1), ("rad_s", "g"), "typically 9.* check the unit"),
        (0.3, (1, 0.01), ("rad_s", "m_s2"), "includes gravity"),
        (1.0, (DEGREES, 1), ("rad_s", "m_s2"), "beyond a gyroscope.*gyro_x_deg_s"),
        (0.2, (DEGREES, 1), ("rad_s", "m_s2"), "contradict how gravity turns.*gyro_x_deg_s"),
        (1.0, (1, 1), ("deg_s", "m_s2"), "contradict how gravity turns.*gyro_x_rad_s"),
        (0.3, (1, 1), ("rpm", "m_s2"), "'gyro_x_rpm' has no unit that we know"),
    ],
)
def test_wrong_units_are_named(tmp_path, sway, scales, units, message):
    times, gyro, accel = motion(sway=sway)
    with pytest.raises(FileError, match=rf"imu.csv, line \d+: .*{message}"):
        read(tmp_path, times, scales[0] * gyro, scales[1] * accel, units)


def test_a_gap_is_named(tmp_path):
    with pytest.raises(FileError, match=r"line 102: a gap of 1.01 s"):
        read(tmp_path, *[np.delete(part, range(100, 200), 0) for part in motion()])


def test_a_measured_walk(tmp_path):
    found = read_imu(shared("data", "walk-imu", "imu.csv"))
    assert found.gyro.shape == (4839, 3) and not found.notes
    with pytest.raises(FileError, match="gyro_x_deg_s"):
        read(tmp_path, found.time_ns / 1e9, found.gyro * DEGREES, found.accel)
