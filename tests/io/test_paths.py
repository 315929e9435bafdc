import math

import pytest

from tests.support import close, tensor
from torch6d.io import FileError, read_anchors, read_panels, read_paths

ANCHORS = "anchor,x_m,y_m,z_m,yaw_deg\nnorth,0,5,2,-90\neast,5,0,2,180\n"
PANELS = "panel,x_m,y_m,z_m\nfront,1,0,0\nback,-1,0,0\n"
PATHS = """time_s,anchor,panel,delay_ns,aoa_az_deg,aoa_el_deg,aoa_az_std_deg
0.5,east,back,20,90,,2
0,north,front,30,0,60,
0,north,front,10,180,0,
0,east,back,,,-30,
1,,,,,,
"""


def read(tmp_path, paths=PATHS, anchors=ANCHORS, panels=PANELS):
    for name, text in (("paths", paths), ("anchors", anchors), ("panels", panels)):
        (tmp_path / f"{name}.csv").write_text(text or "")
    return read_paths(
        tmp_path / "paths.csv",
        read_anchors(tmp_path / "anchors.csv"),
        panels and read_panels(tmp_path / "panels.csv"),
    )


def test_rows_become_epochs_links_and_candidates(tmp_path):
    recording = read(tmp_path)
    found = recording.measurement(range_std=0.5, angle_std=0.1)
    assert recording.dt.tolist() == [0, 0.5, 0.5]
    assert found.valid.tolist() == [
        [[True, True], [True, False]],
        [[True, False], [False, False]],
        [[False, False]] * 2,
    ]
    assert (found.anchor[:2, 0].tolist(), found.panel[0].tolist()) == ([0, 1], [0, 1])
    close(found.parameters[0, 0, :, 0], [2.99792458, 8.99377374])
    close(found.parameters[0, 0, :, 4:], [[-1, 0, 0], [0.5, 0, 0.75**0.5]])
    close(found.information[1, 0, 0].diagonal(), [4, 0, 0, 0, math.radians(2) ** -2, 0, 0])
    close(recording.anchors.pose[0].Act(tensor([1, 0, 0])), [0, 4, 2])


def test_a_spreadsheet_s_export_reads_the_same(tmp_path):
    body = PATHS.partition("\n")[2].replace(",", ";").replace(".", ",")
    saved = (
        "\ufeffDrive 7;;\r\n\r\nTime (s);Anchor ;Panel;Delay [ns];AoA az (°);AoA el (°);AoA az std (deg)\r\n"
        + body
    )
    ours, theirs = (read(tmp_path, text).measurement(range_std=1.0, angle_std=1.0) for text in (PATHS, saved))
    close(theirs.parameters, ours.parameters)
    close(theirs.information, ours.information)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"paths": PATHS.replace("0,east", "0,west")},
            r"paths.csv, line 5: unknown anchor 'west'; the anchors are north, east",
        ),
        ({"paths": PATHS.replace("delay_ns", "delay")}, r"paths.csv, line 1: column 'delay' has no unit"),
        ({"paths": PATHS.replace("time_s", "time")}, r"line 1: column 'time' has no unit"),
        (
            {"paths": PATHS.replace("aoa_az_std_deg", "aoa_az_std")},
            r"line 1: column 'aoa_az_std' has no unit",
        ),
        ({"paths": PATHS.replace("time_s", "epoch")}, r"line 1: the column time_s is missing"),
        ({"paths": PATHS.replace("anchor", "site")}, r"line 1: the column anchor is missing"),
        ({"paths": PATHS.replace("aoa_el_deg", "range_m")}, "give the same quantity"),
        ({"paths": PATHS.replace("aoa_el_deg", "aoa_el_rad")}, "line 3: aoa_el is out of range"),
        ({"paths": PATHS.replace(",,2", ",,-2")}, "line 2: column 'aoa_az_std_deg' must be positive"),
        ({"panels": None}, "--panels"),
        (
            {"anchors": ANCHORS.replace("east", "north")},
            "anchors.csv, line 3: anchor 'north' is listed twice",
        ),
        ({"anchors": ANCHORS.replace("z_m", "h")}, "anchors.csv, line 1: the column z_m .* is missing"),
        ({"anchors": ANCHORS.replace("yaw_deg", "yaw")}, "column 'yaw' has no unit"),
        ({"anchors": ANCHORS[:-7]}, "line 3: has 3 fields"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, **changes)


def test_other_delimiters_in_a_name_are_text(tmp_path):
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\n<b>a;b\tc</b>,1,2,3\n#old,0,0,0\n")
    anchors = read_anchors(tmp_path / "anchors.csv")
    assert anchors.names == ("<b>a;b\tc</b>",) and "first at line 3" in anchors.notes[0]
