"""A row of units under the header reads as the same units at the ends of the names."""

import math

import pytest

from tests.io.test_tables import workbook
from tests.support import close
from torch6d.io import FileError, read_anchors, read_imu, read_panels, read_paths, read_trajectory


@pytest.fixture
def read(tmp_path):
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\nA,0,0,2\nB,5,0,2\nS,9,0,2\n")
    readers = {
        "paths": lambda path: read_paths(path, read_anchors(tmp_path / "anchors.csv")),
        "anchors": read_anchors,
        "panels": read_panels,
        "imu": read_imu,
        "truth": lambda path: read_trajectory(path, positions_only=True),
    }

    def run(kind, text):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
        return readers[kind](tmp_path / "table.csv")

    return run


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("time,anchor,range|ms,,cm", "500,A,250"),
        ("Time;Anchor;Range|[µs];[-];(mm)", "500000;A;2500,0"),
        ("time anchor range|[ms] - [cm]", "500 A 250"),
        ("time_sec,anchor,Range (cm),heat,rssi_dbm|s,-,cm,°C,dB", "0.5,A,250,20,-70"),
        ("# time anchor range|# [ms] [-] [cm]", "500 A 250"),
        ("time,A,B|ms,cm,m", "500,250,"),
    ],
)
def test_spellings(read, top, row):
    found = read("paths", f"{top}|{row}")
    assert found.time_ns.tolist() == [500_000_000]
    close(found.values[0, 0, :, 0], [2.5])
    assert found.notes[0].endswith("line 2 is read as the columns' units")
    assert not any("assumed" in note or "skipped" in note for note in found.notes)


def test_angles_rates_and_differences(read):
    found = read(
        "paths",
        "time,anchor,ref,tdoa,tdoa_cm_std,aoa_az,range_rate|s,,,cm,cm,°,m/s|0,B,A,200,10,90,3",
    )
    close(found.values[0, 1, 0, [0, 3]], [2, math.pi / 2])
    close(found.stds[0, 1, :, 0], [0.1 / math.sqrt(2)])
    assert found.range_rates[0, 1] == 3


@pytest.mark.parametrize("kind", ["anchors", "panels"])
def test_anchors_and_panels(read, kind):
    found = read(kind, "name,x,y,z,yaw|,cm,mm,m,deg|M,100,2000,3,180")
    close(found.pose.tensor()[0], [1, 2, 3, 0, 0, 1, 0])


def test_an_imu(read):
    found = read(
        "imu", "t,gx,gy,gz,ax,ay,az|ms,rad/s,°/s,rad/s,m/s^2,m/s²,g|0,0.1,18,0,1,2,1|10,0.1,18,0,1,2,1"
    )
    close(found.gyro[0], [0.1, math.pi / 10, 0])
    assert found.accel[0].tolist() == pytest.approx([1, 2, 9.81], abs=0.01) and found.lines == (3, 4)


@pytest.mark.parametrize(
    "text",
    [
        "time,x,y,z|ms,mm,cm,m|500,1000,200,3",
        "t x y z qx qy qz qw|ms mm cm m - - - -|500 1000 200 3 0 0 0 1",
        "time_ms,x_mm,x_m,y_cm,z|500,7,1,200,3",
    ],
)
def test_a_trajectory(read, text):
    found = read("truth", text)
    assert found.time_ns.tolist() == [500_000_000]
    close(found.pose.tensor()[0], [1, 2, 3, 0, 0, 0, 1])


def test_a_row_with_numbers_is_data(read):
    assert read("paths", "time_s,anchor,range_m,unit|1,A,1,m|2,A,3,m").values[:, 0, 0, 0].tolist() == [1, 3]


def test_a_workbook(tmp_path):
    workbook(tmp_path / "a.xlsx", ["anchor", "x", "y"], [[None, "cm", "cm"], ["A", 100, 200]])
    close(read_anchors(tmp_path / "a.xlsx").pose.tensor()[0, :2], [1, 2])


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("paths", "time,anchor,range_m|s,,cm|0,A,1", "line 2: the unit 'cm' contradicts .* 'range_m'"),
        ("paths", "time,anchor,range|s,,ft|0,A,1", "line 2: 'ft' is no unit that we know for column 'range'"),
        ("paths", "time,anchor,range_m|min,,|0,A,1", "line 2: 'min' is no unit"),
        ("paths", "time,anchor,tof|s,,ticks|0,A,1", "line 2: 'ticks' is no unit"),
        ("paths", "time,anchor,range,range_std_m|s,,m,%|0,A,1,5", "line 2: '%' is no unit"),
        ("paths", "time,A,B|s,m,yards|0,1,2", "line 2: 'yards' is no unit"),
        ("paths", "time anchor range|s cm|0 A 1", "line 2: has 2 units for 3 columns"),
        ("paths", "time,anchor,range|s,,m,m|0,A,1", "line 2: has 4 units for 3 columns"),
        ("paths", "time,anchor,range|s,,m||0,A,1|1,A,x", "line 5: column 'range_m' holds 'x'"),
        ("anchors", "anchor,x,y,z|,m,m,ft|A,1,2,3", "line 2: 'ft' is no unit"),
        ("anchors", "anchor,x,y,yaw_deg|,m,m,rad|A,1,2,3", "line 2: the unit 'rad' contradicts"),
        ("truth", "time,x,y,z|s,ft,ft,ft|0,1,2,3", "line 2: 'ft' is no unit"),
        ("truth", "at,e,n,u,a,b,c,d|s,mm,mm,mm,,,,|0,1,2,3,0,0,0,1", "line 3: the quaternion's order"),
        # Bad rows of data.
        (
            "anchors",
            "anchor,x,y|,m,m|A,1,2|B,3,4|Total,4,6",
            "line 5: 'Total' looks like a spreadsheet's sums",
        ),
        ("paths", "time_s,anchor,range_m|0,A,m|1,A,2", "line 2: column 'range_m' holds 'm'"),
        ("paths", "time_s,anchor,range_m|-,-,-|1,A,2", "line 2: column 'time_s' holds '-'"),
        ("paths", "time_s,anchor,range_m|error,S,|1,A,2", "line 2: column 'time_s' holds 'error'"),
        ("anchors", "anchor,x_m,y_m|M,,|A,1,2", "line 2: column 'x_m' is empty"),
    ],
)
def test_faults_are_named(read, kind, text, message):
    with pytest.raises(FileError, match=rf"table\.csv, {message}"):
        read(kind, text)
