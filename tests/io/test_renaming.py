"""``--column OURS=THEIRS`` on tables."""

import pytest

from tests.support import close
from torch6d.io import read_anchors, read_paths
from torch6d.io._paths import anchors_named_in

OURS = {"time_ms": "Clock", "anchor": "node", "range_cm": "Dist. 2"}
TEXT = "Clock,node,Dist. 2,valid\n100,A,250,true\n100,B,350,0\n200,B,450,1\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\nA,0,0,0\nB,5,0,0\n")

    def read(text, columns):
        (tmp_path / "paths.csv").write_text(text)
        return read_paths(tmp_path / "paths.csv", read_anchors(tmp_path / "anchors.csv"), columns=columns)

    return read


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (TEXT, OURS),
        ("A log\n" + TEXT.replace(",", ";"), OURS),
        (TEXT.replace("valid\n", "valid\nms,,cm,\n"), OURS),
        (
            TEXT.replace("valid\n", "valid\nms,,cm,\n"),
            {"time": "clock", "anchor": "node", "range": "dist_2_cm"},
        ),
        (TEXT.replace("valid", "range_cm"), OURS | {"unused_raw": "range_cm"}),
        (TEXT.replace("Clock,node", "anchor,time_ms"), OURS | {"time_ms": "anchor", "anchor": "time_ms"}),
        ("time_s,d0,d1\n0.1,250,350\n0.2,,450\n", {"A_cm": "d0", "B_cm": "d1"}),
    ],
)
def test_renamed_columns(read, text, columns):
    found = read(text, columns)
    assert found.time_ns.tolist() == [10**8, 2 * 10**8] and found.anchor.tolist() == [[0, 1], [1, 0]]
    close(found.values[..., 0, 0].nan_to_num(), [[2.5, 3.5], [4.5, 0]])


def test_rows_that_are_not_valid_are_left_out(read, tmp_path):
    found = read(TEXT, OURS | {"valid": "valid"})
    close(found.values[..., 0, 0], [[2.5], [4.5]])
    assert [note.split(": ")[-1] for note in found.notes] == [
        "1 rows are not valid and are left out, first at line 3"
    ]
    assert anchors_named_in(tmp_path / "paths.csv", OURS).names == ("A", "B")


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        (TEXT, OURS | {"range_cm": "dist"}, "line 1: has no column 'dist'.*clock, node, dist_2, valid"),
        (TEXT, {"anchor": "beacon"}, "line 1: has no column 'beacon'"),
        (TEXT.replace("valid", "node"), OURS, "has 2 columns 'node'"),
        (TEXT.replace("valid", "range_cm"), OURS, "a second range_cm.*unused_range_cm=range_cm"),
        (TEXT, OURS | {"panel": "Node"}, "two names to 'Node'"),
        (TEXT, OURS | {"Range (cm)": "valid"}, "twice"),
        (TEXT, OURS | {"range_std_ft": "valid"}, "'range_std_ft' is none of our columns.*range_std_m"),
        (TEXT.replace("valid\n", "valid\nms,,mm,\n"), OURS, "line 2: the unit 'mm' contradicts"),
        ("1,2,3\n2,3,4\n", OURS, "has no header"),
    ],
)
def test_what_cannot_be_renamed(read, text, columns, words):
    with pytest.raises(ValueError, match=words):
        read(text, columns)
