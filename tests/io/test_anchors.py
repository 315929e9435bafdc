import pytest
import torch

from tests.support import close
from torch6d.io import FileError, read_anchors

WGS84 = "anchor,latitude,longitude,height_m\nA,0,10,3\nB,0,10.001,4\nC,0.001,10,5\n"


def read(tmp_path, text):
    (tmp_path / "anchors.csv").write_text(text)
    return read_anchors(tmp_path / "anchors.csv")


def test_latitude_and_longitude_become_east_north_up(tmp_path):
    found = read(tmp_path, WGS84)
    positions = found.pose.tensor()[:, :3]
    # At the equator a degree is 111,319.5 m of longitude and 110,574.3 m of latitude.
    close(positions, [[0, 0, 3], [111.3195, 0, 3.999], [0, 110.5743, 4.999]], 1e-5)
    close(found.origin, [0, 10, 0])
    close(found.to_wgs84(positions[None]), [[[0, 10, 3], [0, 10.001, 4], [0.001, 10, 5]]], 1e-8)
    close(found.to_wgs84(positions[1].float())[:2], [0, 10.001])
    assert found.has_height


@pytest.mark.parametrize("header", ["anchor,x_m,y_m", "anchor_id,lat,lon"])
def test_anchors_without_a_height_are_at_zero(tmp_path, header):
    found = read(tmp_path, f"{header}\nA,1,2\nB,1.01,2\n")
    close(found.pose.tensor()[:, 2], 0)
    assert not found.has_height and "z is taken as 0" in found.notes[0]


def test_a_local_frame_has_no_place_on_earth(tmp_path):
    with pytest.raises(ValueError, match="no origin"):
        read(tmp_path, "anchor,x_m,y_m,z_m\nA,1,2,3\n").to_wgs84(torch.zeros(3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WGS84.replace("0.001", "91"), "line 4: the latitude is beyond"),
        (WGS84.replace("longitude", "east"), "line 1: the column longitude_deg is missing"),
        (WGS84.replace("height_m", "altitude_ft"), "line 1: .* if 'altitude_ft' is the height"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, text)
