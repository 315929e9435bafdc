"""The reader of position fixes."""

import math

import numpy as np
import pytest

from torch6d.io import FileError, read_anchors
from torch6d.io._fixes import read_fixes

NAN = math.nan
METRES, DEGREES = "anchor,x_m,y_m,z_m\nA,0,0,2\n", "anchor,lat,lon,height_m\nA,48,11,500\n"


@pytest.fixture
def read(tmp_path):
    def run(text, anchors=METRES, **options):
        (tmp_path / "anchors.csv").write_text(anchors)
        (tmp_path / "fixes.csv").write_text(text)
        return read_fixes(tmp_path / "fixes.csv", read_anchors(tmp_path / "anchors.csv"), **options)

    return run


@pytest.mark.parametrize(
    ("text", "z", "std"),
    [
        ("time_s,x_m,y_m,z_m,x_std_m,y_std_m,z_std_m\n2,3,4,5,.1,.2,.3", 5, [0.1, 0.2, 0.3]),
        (
            "time_ms;East (cm);North (cm);Up (cm);hAcc (mm);vAcc (mm)\n2000;300;400;500;14;20",
            5,
            [0.014, 0.014, 0.02],
        ),
        ("time_s,x_m,y_m,z_m,std_m,y_std_m,vertical_std_m\n2,3,4,5,.5,.2,", 5, [0.5, 0.2, 0.5]),
        ("time_s,x,y,accuracy_m\n2,3,4,.5", NAN, [0.5, 0.5, NAN]),
        ("time_s,x_m,y_m,z_m,sdn(m),sde(m),sdu(m)\n2,3,4,5,.1,.2,inf", NAN, [0.2, 0.1, NAN]),
        (
            "time_ns,x_m,y_m,z_m,qx,qy,qz,qw,x_std_m,y_std_m,z_std_m\n2000000000,3,4,5,0,0,0,1,,,",
            5,
            [NAN] * 3,
        ),
        ("time_s,x_m,y_m,z_m,std_m\n2,3,4,5,0", 5, [NAN] * 3),
        ("# timestamp tx ty tz qx qy qz qw\n2 3 4 5 0 0 0 1", 5, [NAN] * 3),
        ("2 3 4 5 0 0 0 1", 5, [NAN] * 3),
        ("2 3 4 5", 5, [NAN] * 3),
        ("time_s,lat,lon,x_m,y_m,z_m\n2,48,11,3,4,5", 5, [NAN] * 3),
    ],
)
def test_spellings(read, text, z, std):
    found = read(f"{text}\n")
    assert found.time_ns.tolist() == [2 * 10**9]
    np.testing.assert_allclose(found.position, [[3, 4, z]])
    np.testing.assert_allclose(found.std, [std])


def test_degrees_become_metres_east_and_north(read):
    rows = "3,48.001,11,507,7", "1,48,11.001,,7", "2,,,,0", "4,0,0,0,0"
    found = read("\n".join(["time_s,latitude_deg,longitude_deg,height_m,satellites", *rows, ""]), DEGREES)
    # WGS84's radii of curvature at 48°, across the meridian and along it, at a height of 500 m
    east, north = math.radians(0.001) * np.array([6_390_460 * math.cos(math.radians(48)), 6_371_236])
    assert found.time_ns.tolist() == [10**9, 3 * 10**9]
    np.testing.assert_allclose(found.position, [[east, 0, NAN], [0, north, 507]], atol=0.002)
    notes = " ".join(found.notes)
    assert (
        "2 rows hold no position and are left out, first at line 4" in notes and "used: satellites" in notes
    )


@pytest.mark.parametrize(
    ("text", "anchors", "message"),
    [
        ("time_s,lat,lon\n0,48,11", METRES, "the anchors in metres"),
        ("time_s,lat,lon\n0,48,11\n1,4807.03,1131", DEGREES, "3.*decimal degrees"),
        ("time_s,lat\n0,48", DEGREES, "longitude_deg is missing"),
        ("time_s,x_m\n0,1", METRES, "needs the columns x_m and y_m"),
        ("time,x_m,y_m\n0,1,2", METRES, "has no unit; name it time_s"),
        ("time_s,x_m,y_m,hAcc\n0,1,2,14", METRES, "name it hacc_m or hacc_mm"),
        ("time_s,x_m,y_m,z_ft\n0,1,2,14", METRES, "'z_ft' has no unit that we know"),
        ("time_s,x_m,y_m,std_ft\n0,1,2,14", METRES, "'std_ft' has no unit that we know"),
        ("time_s,x_m,y_m,std_m\n0,1,2,1\n1,1,2,-3", METRES, "3.*must be positive"),
        ("time_s,x_m,y_m\n0,,", METRES, "no row holds a position"),
        ("0,1,2", METRES, "needs a header"),
    ],
)
def test_errors_name_the_cause(read, text, anchors, message):
    with pytest.raises(FileError, match=message):
        read(f"{text}\n", anchors)
