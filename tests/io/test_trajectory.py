import numpy as np
import pytest
from evo.tools import file_interface

from tests.support import close, randn, same_pose, shared
from torch6d.io import FileError, format_tum, read_trajectory
from torch6d.lie import exp

TUM = """# timestamp tx ty tz qx qy qz qw
1700000000.000000001 1.5 -2.25 3.125 0.0 0.6 0.0 0.8
1700000000.5 1.75 -2.5 3.0 0.0 0.0 0.6 0.8
1700000001.0 2.0 -2.75 3.5 0.6 0.0 0.0 0.8
"""
CSV = TUM[2:].replace(" ", ",")


def read(tmp_path, content, **options):
    (tmp_path / "poses.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_trajectory(tmp_path / "poses.txt", **options)


def reordered(order, header):
    rows = [[line.split()[i] for i in order] for line in TUM.splitlines()[1:]]
    return "\n".join([header, *map(",".join, rows), ""])


SAME = {
    "plain": TUM,
    "no header": TUM.partition("\n")[2],
    "remarks": TUM.replace("# ", "# format: ").replace("qw", "qw in the map"),
    "mark": TUM.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "code page": ("Messung März\n" + CSV).encode("cp1252"),
    "crlf": TUM.replace("\n", "\r\n"),
    "decimal commas": CSV.replace(",", ";").replace(".", ",") + ";;;;;;;\n",
    "spaces and decimal commas": TUM.replace(".", ","),
    "tabs": CSV.replace(",", "\t").upper(),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n\n' for line in CSV.splitlines()),
    "w first": reordered([7, 4, 5, 6, 0, 1, 2, 3, 3], "qw,qx,qy,qz,Time (s),x [m],y [m],z [m],height"),
    "dates": TUM.replace("1700000000", "2023-11-14 22:13:20").replace(
        "1700000001.0", "2023-11-14T23:13:21+01:00"
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving_give_the_same_result(tmp_path, name):
    found = read(tmp_path, SAME[name])
    assert found.time_ns.tolist() == [1700000000000000001, 1700000000500000000, 1700000001000000000]
    close(found.pose.tensor(), np.loadtxt(TUM.splitlines())[:, 1:])


def test_flaws_are_mended_and_reported(tmp_path):
    rows = ["2 2 0 0 0 0 -0.707 -0.707", "1 1 0 0 0 0 0 1", "1 9 0 0 0 0 0 1", "3 3 0"]
    found = read(tmp_path, "\n".join(rows))
    close(found.pose.tensor(), [[1, 0, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5]])
    for phrase in ("line 4 is cut short", "rounded", "sorted", "repeat an earlier time", "sign flips"):
        assert any(phrase in note for note in found.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1403715273262142976,0,0,0,1,0,0,0\n", "--quaternion-order"),
        ("1403715273262 0 0 0 0 0 0 1\n", "--time-unit"),
        ("0 0 0 0 0 0 0 1\n50000000 0 0 0 0 0 0 1\n", "--time-unit"),
        (TUM.replace("1.75", "nan"), "line 3: column 'tx' holds 'nan'"),
        (TUM.replace("1.75 ", ""), "line 3: has 7 fields"),
        (TUM.replace("0.0 0.0 0.6", "0.0 2.0 0.6"), "line 3: the quaternion is not of unit length"),
        (CSV.replace("tz", "up"), "line 1: the header has no column for z"),
        (CSV.replace(",", ";").replace("1.75", "1,750"), "decimal comma or a thousands separator"),
        (CSV.replace("1700000000.5", "#VALUE!"), "line 3: column 'timestamp' holds '#VALUE!'"),
        ("# nothing\n", "holds no data"),
        (b"PK\x03\x04\x00\x00abc", "not a text file"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, text)


def test_options_settle_what_is_unclear(tmp_path):
    found = read(tmp_path, "1500 1 2 3 1 0 0 0\n", quaternion_order="wxyz", time_unit="ms")
    assert found.time_ns.tolist() == [1_500_000_000] and found.pose.tensor().tolist() == [
        [1, 2, 3, 0, 0, 0, 1]
    ]


def test_kitti_and_the_round_trip_through_tum(tmp_path):
    poses = exp(2 * randn(5, 6))
    text = "\n".join(" ".join(map(str, row)) for row in poses.matrix()[:, :3].flatten(1).tolist()) + "\n"
    assert "10 Hz" in read(tmp_path, text).notes[0]
    (tmp_path / "times.txt").write_text("0\n1.5\n2\n3\n4e0\n")
    found = read(tmp_path, format_tum(read(tmp_path, text, times=tmp_path / "times.txt")))
    same_pose(found.pose, poses, 1e-8)
    assert found.elapsed.tolist() == [0, 1.5, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("V1_01_easy.csv", file_interface.read_euroc_csv_trajectory),
        ("KITTI_00_gt.txt", file_interface.read_kitti_poses_file),
        ("freiburg1_xyz-groundtruth.txt", file_interface.read_tum_trajectory_file),
        ("georeferenced.tum", file_interface.read_tum_trajectory_file),
    ],
)
def test_public_files_read_as_in_evo(name, reader):
    path = shared("data", "trajectories", name)
    close(read_trajectory(path).pose.matrix(), np.array(reader(path).poses_se3), 1e-5)


@pytest.mark.parametrize("header", ["time_s,x,y,z\n", "# t x y z\n", "\n"])
def test_positions_alone_must_be_allowed(tmp_path, header):
    text = header + "0,1,2,3\n1,4,5,6\n"
    found = read(tmp_path, text, positions_only=True)
    close(found.pose.tensor(), [[1, 2, 3, 0, 0, 0, 1], [4, 5, 6, 0, 0, 0, 1]])
    assert (found.has_orientation, found.source, found.lines) == (False, str(tmp_path / "poses.txt"), (2, 3))
    with pytest.raises(FileError, match=r"no column for qx|has 4 fields"):
        read(tmp_path, text)


def test_allowing_positions_alone_drops_no_orientation(tmp_path):
    assert read(tmp_path, TUM, positions_only=True).has_orientation
    with pytest.raises(FileError, match="--quaternion-order"):
        read(tmp_path, CSV.replace("qx,qy,qz,qw", "q1,q2,q3,q4"), positions_only=True)
    with pytest.raises(FileError, match="line 1: the header must name"):
        read(tmp_path, "time,lat,lon,alt\n0,57,11,3\n", positions_only=True)
