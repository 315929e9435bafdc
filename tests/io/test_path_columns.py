import math

import numpy as np
import pytest
import torch

from tests.support import close
from torch6d.io import FileError, read_anchors, read_paths
from torch6d.radio import SPEED_OF_LIGHT

NAN, METRE_NS = math.nan, 1e9 / SPEED_OF_LIGHT


def read(tmp_path, text, names="ABCD"):
    anchors = "".join(f"{name},{5 * i},0,2\n" for i, name in enumerate(names))
    (tmp_path / "anchors.csv").write_text("anchor,x_m,y_m,z_m\n" + anchors)
    (tmp_path / "paths.csv").write_text(text.replace(" ", "\n") + "\n")
    return read_paths(tmp_path / "paths.csv", read_anchors(tmp_path / "anchors.csv"))


def same(actual, expected):
    close(actual.nan_to_num(-999), torch.tensor(expected, dtype=torch.float64).nan_to_num(-999))


@pytest.mark.parametrize(
    ("name", "unit", "place", "value", "std"),
    [
        ("rtt", "ns", 0, 15 / METRE_NS, 1 / METRE_NS),
        ("tof", "ns", 0, 30 / METRE_NS, 2 / METRE_NS),
        ("dist", "cm", 0, 0.3, 0.02),
        ("anchor_az", "deg", 1, math.pi / 6, math.pi / 90),
        ("zod", "deg", 2, math.pi / 3, math.pi / 90),
        ("device_az", "deg", 3, math.pi / 6, math.pi / 90),
        ("device_el", "deg", 4, math.pi / 6, math.pi / 90),
        ("zoa", "deg", 4, math.pi / 3, math.pi / 90),
    ],
)
def test_other_names(tmp_path, name, unit, place, value, std):
    found = read(tmp_path, f"time_s,anchor_id,{name}_{unit},{name}_std_{unit},rssi_dbm,snr 0,B,30,2,-70,9")
    for array, number in ((found._values, value), (found._stds, std)):
        same(array.flatten(), [number if i == place else NAN for i in range(5)])
    assert found._rates is None and not found.has_differences and "rssi_dbm, snr" in found.notes[0]


def test_a_column_for_each_anchor(tmp_path):
    found = read(tmp_path, "time_s,2,range_1_mm,rssi 0,4,3000,-70 1,5,,-70", names="12")
    same(found._values[..., 0, 0], [[3, 4], [5, NAN]])
    assert found._anchor[:, 0].tolist() == [0, 1] and "metres are assumed" in found.notes[0]


def test_a_distance_without_a_unit_and_respelt_names(tmp_path):
    found = read(tmp_path, "time_s,anchor,distance 0,2.0,4 0,1,3", names=["01", "2"])
    same(found._values.flatten()[::5], [3, 4])
    assert "metres are assumed" in found.notes[0] and "'2.0' is taken as '2'" in found.notes[1]


def test_differences_become_pseudo_ranges(tmp_path):
    found = read(
        tmp_path,
        "time_s,anchor,reference_anchor,range_difference_m,range_difference_std_m,anchor_az_rad "
        "0,B,A,2,0.2,0.5 0,C,A,-1,0.2, 0,C,A,4,0.4,0.7 0,A,A,,,0.25 "  # candidates, and the reference's angle
        "1,A,B,1,, 1,B,D,2,, 1,B,,,,0.1 1,C,A,4,, "  # a chain
        "2,B,A,1,1, 2,C,B,1,1,0.3 2,C,A,2.3,1,",  # a loop that misses by 0.3
    )
    assert found.has_differences and found._anchor[1].tolist() == [0, 1, 2, 3]
    same(found._values[..., 0, 0], [[0, 2, -1, NAN], [3, 2, 7, 0], [0, 1.1, 2.2, NAN]])
    same(found._values[..., 0, 1], [[0.25, 0.5, NAN, NAN], [NAN, 0.1, NAN, NAN], [NAN, NAN, 0.3, NAN]])
    same(found._values[0, 2, 1, :2], [4, 0.7])
    assert found._values[..., 1, :].isfinite().sum() == 2
    same(found._stds[..., 0, 0] * 2**0.5, [[0.2, 0.2, 0.2, NAN], [NAN] * 4, [1, 1, 1, NAN]])


def test_redundant_differences_are_weighted(tmp_path):
    pairs, rng = [(1, 0), (2, 0), (3, 0), (2, 1), (1, 3)], np.random.default_rng(0)
    values, stds = rng.normal(size=5), rng.uniform(0.1, 1, 5)
    rows = [
        f"0,{'ABCD'[a]},{'ABCD'[b]},{v * METRE_NS},{s}"
        for (a, b), v, s in zip(pairs, values, stds, strict=True)
    ]
    found = read(tmp_path, " ".join(["time_s,anchor,reference_anchor,rstd_ns,rstd_std_ns", *rows]))
    design = np.array([np.eye(4)[a] - np.eye(4)[b] for a, b in pairs])[:, 1:]
    same(
        found._values[0, :, 0, 0], [0, *np.linalg.lstsq(design / stds[:, None], values / stds, rcond=None)[0]]
    )


def test_a_link_s_rate_is_its_shortest_path_s(tmp_path):
    found = read(
        tmp_path,
        "time_s,anchor,range_m,range_rate_m_s,range_rate_std_m_s "
        "0,A,9,7, 0,A,3,1,0.5 0,B,,2, 0,C,4,, 0,C,8,7, 1,D,,3,0.25 1,D,5,, 1,D,6,,",
    )
    same(found._rates, [[1, 2, NAN], [3, NAN, NAN]])
    same(found._rate_stds, [[0.5, NAN, NAN], [0.25, NAN, NAN]])
    assert found._values.shape == (2, 3, 2, 5) and found._anchor[0].tolist() == [0, 1, 2]
    assert not found.measurement(range_std=1.0).valid[0, 1].any()


def test_devices_are_kept_apart(tmp_path):
    found = read(tmp_path, "time_s,tag,anchor,range_m 0,x,A,1 0,x,B,2 2,x,A,3 0,y,A,4 0,y,A,5 1,y,,")
    x, y = map(found.of, found.devices)
    assert (x.devices, y.devices, x.dt.tolist(), y.dt.tolist()) == (("x",), ("y",), [0, 2], [0, 1])
    assert x._values.shape == y._values.shape and not found.notes
    same(y.of("y")._values[0, 0, :, 0], [4, 5])
    with pytest.raises(ValueError, match=r"2 devices.*\.of\('x'\)"):
        found.measurement(range_std=1.0)
    with pytest.raises(ValueError, match="no device 'z'; the devices are x, y"):
        found.of("z")


TDOA = "time_s,anchor,reference_anchor,tdoa_ns"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TDOA} 0,B,A,1 0,A,A,0", "line 3: the reference is this row's own anchor"),
        (f"{TDOA} 0,B,A,1 0,C,E,0", "line 3: unknown reference anchor 'E'"),
        (f"{TDOA} 0,B,A,1 1,B,A,1 1,C,D,0", "line 4: this difference shares no anchor"),
        (f"{TDOA},range_m 0,B,A,1, 1,B,,,3", "line 3: holds a range, in a file of differences"),
        ("time_s,anchor,tdoa_ns 0,B,1", "line 1: the column reference_anchor is missing"),
        ("time_s,anchor,reference_anchor,range_m 0,B,A,1", "line 2: holds a reference beside a range"),
        ("time_s,anchor,ref,delay_ns 0,B,A,1", "line 2: holds a reference beside a range"),
        (
            "time_s,anchor,range_m,doppler_hz 0,A,1,2",
            "line 1: column 'doppler_hz' looks like .* range_rate_m_s",
        ),
        ("time_s,anchor,range_m,azimuth_deg 0,A,1,2", "'azimuth_deg' looks like .* anchor_az_deg"),
        ("time_s,anchor,range_m,aoaAzimuth 0,A,1,2", "'aoaazimuth' looks like"),
        ("time_s,anchor,aoa_az_deg,los_delay_ns 0,A,1,2", "'los_delay_ns' looks like .* delay_ns"),
        ("time_s,anchor,range_m,range_var 0,A,1,2", "'range_var' looks like .* range_std_m"),
        ("time_s,anchor,range_ft,aoa_az_deg 0,A,1,2", "'range_ft' has no unit that we know"),
        ("time_s,anchor,tof 0,A,1", "'tof' has no unit that we know; name it tof_ns"),
        ("time_s,anchor,zod_deg 0,A,-40", "line 2: zod is out of range"),
        ("time_s,anchor,distance 0,A,4000", "name it distance_m, distance_cm or distance_mm"),
        ("time_s,A,B,E 0,1,2,3", "line 1: column 'e' names no anchor"),
        ("time_s,anchor,tag,range_m 0,A,x,1 0,A,y,1 0,A,,1", "line 4: names no device"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(FileError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("extra", "dropped"),
    [([65535] * 3, 3), ([-1, -1, 0], 3), ([-3.2, -2.1, -1], 0), ([90], 0), ([4.2] * 3, 0)],
)
def test_placeholders_are_dropped_with_a_count(tmp_path, extra, dropped):
    (tmp_path / "a.csv").write_text("anchor,x_m,y_m,z_m\nA,0,0,0\n")
    ranges = [*[3 + step**2 / 100 for step in range(10)], *extra]
    rows = [f"{time},A,{value}" for time, value in enumerate(ranges)]
    (tmp_path / "p.csv").write_text("\n".join(["time_s,anchor,range_m", *rows, ""]))
    recording = read_paths(tmp_path / "p.csv", read_anchors(tmp_path / "a.csv"))
    assert recording.measurement(range_std=1).valid.sum() == len(ranges) - dropped
    assert (
        sum(int(note.split(": ")[1].split()[0]) for note in recording.notes if "dropped" in note) == dropped
    )


@pytest.mark.parametrize(
    "text",
    [
        "time_s,anchor,range_m,range_std_m 0,A,3,0.2 1,A,4,inf 2,A,5,+Infinity 3,A,6,0.2",
        "time_s,A,range_std_m 0,3,0.2 1,4,inf 2,5,Inf 3,6,0.2",
    ],
    ids=["long", "wide"],
)
def test_an_infinite_std_is_an_empty_cell(tmp_path, text):
    paths = read(tmp_path, text).measurement()
    close(paths.parameters[paths.valid][:, 0], [3, 6])
    for bad in (text.replace(",inf", ",-inf"), text.replace(",4,", ",inf,")):
        with pytest.raises(FileError, match="not a finite number"):
            read(tmp_path, bad)


def test_an_infinite_default_leaves_out_the_values_without_their_own(tmp_path):
    found = read(tmp_path, "time_s,anchor,range_m,aoa_az_rad,aoa_el_rad,aoa_az_std_rad 0,A,3,0.5,0,0.1")
    information = found.measurement(range_std=math.inf, angle_std=math.inf).information[0, 0, 0]
    close(information.diagonal(), [0, 0, 0, 0, 100, 0, 0])


@pytest.mark.parametrize("last", ["0.2", "0"], ids=["some", "all"])
@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("anchor,range_m,range_std_cm", "A,3"),
        ("anchor,delay_ns,delay_std_ns", "A,3"),
        ("anchor,aoa_az_deg,aod_el_deg,angle_std_deg", "A,3,4"),
        ("anchor,range_m,range_rate_m_s,range_rate_std_m_s", "A,3,1"),
        ("anchor,reference_anchor,tdoa_ns,tdoa_std_ns", "A,B,3"),
        ("A_m,B_m,range_std_m", "3,4"),
    ],
)
def test_a_std_of_zero_or_minus_one_is_an_empty_cell(tmp_path, header, cells, last):
    def with_stds(*stds):
        rows = [f"{time},{cells},{std}" for time, std in enumerate(stds)]
        return read(tmp_path, " ".join([f"time_s,{header}", *rows]))

    found, empty = with_stds("", "0.0", "-1", last), with_stds("", "", "", last.strip("0"))
    same(found.values, empty.values.tolist())
    same(found.stds, empty.stds.tolist())
    if "rate" in header:
        same(found.range_rate_stds, empty.range_rate_stds.tolist())
    (note,) = found.notes
    assert f": {2 + (last == '0')} standard deviations" in note and note.endswith("first at line 3")
    with pytest.raises(FileError, match=r"paths\.csv, line 3: .* must be positive"):
        with_stds("0", "-0.5")
