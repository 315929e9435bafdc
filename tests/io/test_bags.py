"""Paths from ROS bags, and the bags themselves. The values come from the arrays that were written."""

import pickle
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
from rosbags.typesys import Stores

from tests.bags import DELAY, FORMATS, MAKERS, START, header, stamped, write_bag, xyz
from tests.support import close, shared
from torch6d.io import FileError, NamedPoses, read_anchors, read_imu, read_paths, read_trajectory
from torch6d.io._paths import anchors_named_in
from torch6d.lie import pose_from_euler

TIMES = START + 10**8 * np.arange(5)
RANGES = 2 + np.arange(20).reshape(5, 4) / 8  # exact in float32, and in millimetres
LINKS = {"anchor": "links.id", "range_m": "links.range"}
every_format = pytest.mark.parametrize("form", FORMATS)


def anchors(*names):
    return NamedPoses(names, pose_from_euler(torch.arange(3.0 * len(names)).double().reshape(-1, 3)))


FOUR = anchors("0", "1", "2", "3")


def links(times=TIMES, ranges=RANGES):
    messages = [
        {"t": 5, "distance": 99, "links": [{"id": k, "range": row[k], "ok": k != 1} for k in (2, 0, 3, 1)]}
        for row in ranges
    ]
    return stamped("uwb/Links", times, messages)


def range_topic(ranges, **others):
    return stamped("sensor_msgs/Range", TIMES, [{"range": value, **others} for value in ranges])


def check(found, ranges=RANGES, times=TIMES):
    """That a recording holds these ranges ``[time, anchor]``, and no others."""
    assert found.time_ns.tolist() == list(times)
    laid, values = np.full(np.shape(ranges), np.nan), found.values[..., 0, 0].numpy()
    epoch, link = np.nonzero(~np.isnan(values))
    laid[epoch, found.anchor.numpy()[epoch, link]] = values[epoch, link]
    np.testing.assert_allclose(laid, ranges, atol=1e-9)


def said(found, words):
    return any(words in note for note in found.notes)


@pytest.fixture
def bag(tmp_path):
    """Writes topics, and gives the first as FILE:TOPIC."""
    return lambda topics, form="mcap", **options: (
        f"{write_bag(tmp_path / 'run', form, topics, **options)}:{next(iter(topics))}"
    )


@every_format
def test_an_array_of_messages_gives_rows_and_other_fields_do_not_matter(bag, form):
    found = read_paths(bag({"/uwb": links()}, form), FOUR, columns=LINKS)
    check(found)
    assert not found.notes


@every_format
def test_with_no_header_and_no_ids_the_recording_gives_times_and_places_give_anchors(bag, form):
    frames = [(int(t), {"dis_arr": [*row, 0, 0]}) for t, row in zip(TIMES, RANGES, strict=True)]
    path = bag({"/frames": ("uwb/Frame", frames)}, form)
    found = read_paths(path, anchors("A0", "A1", "A2", "A3"), columns={"range_m": "dis_arr"})
    check(found)
    assert said(found, "times are those of recording") and said(found, "place in dis_arr[]")
    assert anchors_named_in(path, {"range_m": "dis_arr"}).names == FOUR.names


def test_places_from_0_do_not_pass_for_anchors_that_count_from_1(bag):
    frames = [(int(t), {"dis_arr": [0, *row, 0]}) for t, row in zip(TIMES, RANGES, strict=True)]
    path, listed = bag({"/frames": ("uwb/Frame", frames)}), anchors("A1", "A2", "A3", "A4")
    with pytest.raises(FileError, match="/frames, message 1: unknown anchor '1'"):
        read_paths(path, listed, columns={"range_m": "dis_arr"})
    check(read_paths(path, listed, columns={f"A{k}_m": f"dis_arr[{k}]" for k in range(1, 5)}))


def test_hexadecimal_names_fit_integer_ids(bag):
    check(read_paths(bag({"/uwb": links()}), anchors("0x00", "0x01", "0x02", "0x03"), columns=LINKS))


@every_format
def test_parallel_arrays_go_together_and_an_empty_one_is_not_reported(bag, form):
    messages = [
        {"names": list("abcd"), "millimetres": 1000 * row, "sigma": [0.25] * 4 * (k != 2), "cir": [1.0] * 9}
        for k, row in enumerate(RANGES)
    ]
    path, columns = bag({"/uwb": stamped("uwb/Lists", TIMES, messages)}, form), {"anchor": "names"}
    found = read_paths(
        path, anchors(*"abcd"), columns=columns | {"range_mm": "millimetres", "range_std_m": "sigma"}
    )
    check(found)
    close(found.stds[:, 0, 0, 0].nan_to_num(-1), [0.25, 0.25, -1, 0.25, 0.25])
    with pytest.raises(FileError, match=r"/uwb, message 1: .*names\[\], cir\[\].* 4 and 9 elements"):
        read_paths(path, anchors(*"abcd"), columns=columns | {"range_m": "cir"})


@every_format
def test_nested_arrays_with_long_ids(bag, form):
    serials = 2**63 + 1, 2**63 + 2
    messages = [{"tags": [{"serial": s, "ranges": row + k} for k, s in enumerate(serials)]} for row in RANGES]
    path = bag({"/tags": stamped("uwb/Tags", TIMES, messages)}, form)
    found = read_paths(path, FOUR, columns={"device": "tags[].serial", "range_m": "tags.ranges"})
    for k, serial in enumerate(serials):
        check(found.of(str(serial)), RANGES + k)
    check(read_paths(path, FOUR, columns={"range_m": "tags[1].ranges"}), RANGES + 1)
    with pytest.raises(FileError, match="unclear which elements of order"):
        read_paths(path, FOUR, columns={"anchor": "order", "range_m": "tags.ranges"})


def test_fields_that_bear_our_names_need_no_column_and_give_way_to_one(bag):
    messages = [{"anchor_id": "2", "range_cm": 100 * r, "d1": r + 1} for r in RANGES[:, 2]]
    path = bag({"/one": stamped("uwb/One", TIMES, messages)})
    expected = np.where(np.arange(4) == 2, RANGES, np.nan)
    check(read_paths(path, FOUR), expected)
    check(read_paths(path, FOUR, columns={"range_m": "d1"}), expected + 1)


def test_one_element_of_an_array_and_another_clock(bag):
    messages = [
        (int(t), {"data": [3, row[3], 10 * k]}) for k, (t, row) in enumerate(zip(TIMES, RANGES, strict=True))
    ]
    path = bag({"/data": ("std_msgs/Float64MultiArray", messages)})
    found = read_paths(path, FOUR, columns={"anchor": "data[0]", "range_m": "data.1", "time_ms": "data[2]"})
    check(found, np.where(np.arange(4) == 3, RANGES, np.nan), 10**7 * np.arange(5))


def test_a_flag_of_validity_and_the_time_of_recording(bag):
    found = read_paths(
        bag({"/uwb": links()}), FOUR, columns=LINKS | {"valid": "links.ok", "time_s": "bag.time"}
    )
    check(found, np.where(np.arange(4) == 1, np.nan, RANGES), TIMES + DELAY)
    assert said(found, "5 rows are not valid and are left out, first at message 1")


@every_format
def test_a_range_topic_for_each_anchor(bag, form):
    topics = {f"/uwb/{name}/range": range_topic(RANGES[:, k]) for k, name in enumerate("abcd")}
    file = bag(topics | {"/uwb/links": links()}, form).rpartition(":")[0]
    check(read_paths(f"{file}:/uwb/*/range", anchors(*topics)))
    check(read_paths(f"{file}:/uwb/*/range", anchors(*"dcba")), RANGES[:, ::-1])
    check(read_paths(f"{file}:/uwb/a/range,uwb/b/range", anchors(*"ab")), RANGES[:, :2])
    check(read_paths(f"{file}:/uwb/c/range", anchors("lone")), RANGES[:, 2:3])
    with pytest.raises(FileError, match="/uwb/d/range, message 1: unknown anchor '/uwb/d/range'"):
        read_paths(f"{file}:/uwb/*/range", anchors(*list(topics)[:3]))
    with pytest.raises(FileError, match="need one type"):
        read_paths(f"{file}:/uwb/*", FOUR)


@every_format
def test_ranges_outside_their_limits_are_left_out(bag, form):
    path = bag({"/r": range_topic([0.25, 4, np.inf, 31, np.nan], min_range=0.5, max_range=30)}, form)
    found = read_paths(path, anchors("/r"))
    check(found, [[4]], TIMES[1:2])
    assert said(found, "3 rows lie outside min_range and max_range") and said(found, "1 rows hold only NaN")


def test_an_array_of_ranges_has_their_stamps_frames_and_variances(bag):
    messages = [
        (
            int(t) + DELAY,
            {
                "each": [
                    {"header": header(int(t), str(k)), "range": row[k], "variance": k / 16}
                    for k in (3, 1, 0, 2)
                ]
            },
        )
        for t, row in zip(TIMES, RANGES, strict=True)
    ]
    found = read_paths(
        bag({"/r": ("uwb/Ranges", messages)}), FOUR, columns={"anchor": "each.header.frame_id"}
    )
    check(found)
    close(found.stds[0, :, 0, 0].nan_to_num(-1), [-1, 1 / 4, 2**0.5 / 4, 3**0.5 / 4])


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        (0 * TIMES, TIMES + DELAY),
        (0 * TIMES + START, TIMES + DELAY),
        (TIMES * [0, 1, 0, 1, 1], TIMES),
        (TIMES - START, TIMES - START),
    ],
    ids=["unset", "stuck", "some unset", "simulated"],
)
def test_stamps(bag, stamps, expected):
    kind, messages = links()
    messages = [(t, m | {"header": header(int(s))}) for (t, m), s in zip(messages, stamps, strict=True)]
    found = read_paths(bag({"/uwb": (kind, messages)}), FOUR, columns=LINKS)
    check(found, times=expected)
    assert said(found, "recording") == (stamps != expected).any()


@pytest.mark.parametrize(
    ("form", "compression"),
    [("ros1", "BZ2"), ("ros1", "LZ4"), ("sqlite", "FILE"), ("sqlite", "MESSAGE"), ("mcap", "STORAGE")],
)
def test_compressed_bags(bag, form, compression):
    check(read_paths(bag({"/uwb": links()}, form, compression=compression), FOUR, columns=LINKS))


@every_format
def test_pieces_of_a_bag_without_metadata(tmp_path, form):
    (folder := tmp_path / "pieces").mkdir()
    for name, part in (("run_9", slice(2)), ("run_10", slice(2, None))):
        path = write_bag(tmp_path / name, form, {"/uwb": links(TIMES[part], RANGES[part])})
        file = path if form == "ros1" else next(path.glob(f"{name}*"))
        file = file.rename(folder / file.name)
    check(read_paths(f"{file}:/uwb", FOUR, columns=LINKS), RANGES[2:], TIMES[2:])
    for whole in (folder, folder / "run_*"):
        found = read_paths(f"{whole}:/uwb", FOUR, columns=LINKS)
        check(found)
        assert said(found, "2 files") and not said(found, "sorted")


@pytest.mark.parametrize("release", [Stores.ROS2_HUMBLE, Stores.ROS2_JAZZY])
def test_a_ros_2_bag_without_definitions(tmp_path, release):
    folder = write_bag(
        tmp_path / "run", "sqlite", {"/r": range_topic(RANGES[:, 0]), "/uwb": links()}, release=release
    )
    with closing(sqlite3.connect(next(folder.glob("*.db3")))) as database, database:
        database.execute("DELETE FROM message_definitions")
    check(read_paths(f"{folder}:/r", anchors("a")), RANGES[:, :1])
    with pytest.raises(FileError, match=r"(?s)max_range, range.*no definition of uwb/msg/Links"):
        read_paths(folder, FOUR)
    for name in ("Links", "Link"):
        with pytest.raises(FileError, match=f"copy {name}.msg"):
            read_paths(f"{folder}:/uwb", FOUR, columns=LINKS)
        (folder / f"{name}.msg").write_text(MAKERS[f"uwb/msg/{name}"])
    check(read_paths(f"{folder}:/uwb", FOUR, columns=LINKS))


def test_definitions_in_idl_and_a_broken_one_on_another_topic(tmp_path):
    messages = [(int(t), {"serial": 1, "ranges": row}) for t, row in zip(TIMES, RANGES, strict=True)]
    folder = write_bag(tmp_path / "run", "sqlite", {"/tag": ("uwb/Tag", messages), "/uwb": links()})
    idl = "module uwb { module msg { struct Tag { uint64 serial; sequence<double> ranges; }; }; };"
    update = (
        "UPDATE message_definitions SET encoding = ?, encoded_message_definition = ? WHERE topic_type = ?"
    )
    with closing(sqlite3.connect(next(folder.glob("*.db3")))) as database, database:
        database.execute(update, ("ros2idl", f"{'=' * 80}\nIDL: uwb/msg/Tag\n{idl}", "uwb/msg/Tag"))
        database.execute(update, ("ros2msg", "} no [ message", "uwb/msg/Links"))
    check(read_paths(f"{folder}:/tag", FOUR, columns={"range_m": "ranges"}))
    with pytest.raises(FileError, match="the definition of uwb/msg/Links cannot be read"):
        read_paths(f"{folder}:/uwb", FOUR, columns=LINKS)


@every_format
@pytest.mark.parametrize("topic", ["", ":", ":/uwb/wrong"])
def test_no_topic_or_a_wrong_one_gets_a_list(tmp_path, form, topic):
    path = write_bag(tmp_path / "run", form, {"/uwb": links(), "/r": range_topic(RANGES[:, 0])})
    listing = r"(?s)/r \(sensor_msgs/msg/Range, 5 messages\).*/uwb .*links\[\].id, links\[\].range"
    for read in (read_imu, read_trajectory, read_anchors, lambda path: read_paths(path, FOUR)):
        with pytest.raises(FileError, match=listing):
            read(f"{path}{topic}")


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (LINKS | {"range_m": "links.distance"}, r"no field 'links.distance'.*links\[\].range"),
        ({"range_m": "t[0]"}, "no field"),
        ({"rnage_m": "links.range"}, "none of our columns.*range_m"),
        ({"unused_a": "distance"}, "no measured column; --column"),
        ({"anchor": "links.id"}, "has no unit.*--column range_mm=FIELD"),
    ],
)
def test_wrong_columns(bag, columns, words):
    with pytest.raises(ValueError, match=words):
        read_paths(bag({"/uwb": links()}), anchors("0", "1"), columns=columns)


@every_format
@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_a_truncated_bag(tmp_path, form, share):
    times = START + 10**8 * np.arange(200)
    path = write_bag(tmp_path / "run", form, {"/uwb": links(times, np.tile(RANGES, (40, 1)))})
    file = path if form == "ros1" else next(path.glob("run*"))
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for each in {path, file}:
        with pytest.raises(FileError, match=r"run.*truncated"):
            read_paths(f"{each}:/uwb", FOUR, columns=LINKS)


def test_a_damaged_message_is_named(tmp_path):
    folder = write_bag(tmp_path / "run", "sqlite", {"/uwb": links()})
    with closing(sqlite3.connect(next(folder.glob("*.db3")))) as database, database:
        database.execute("UPDATE messages SET data = substr(data, 1, 40) WHERE id = 3")
    with pytest.raises(FileError, match="run:/uwb, message 3: is damaged") as caught:
        read_paths(f"{folder}:/uwb", FOUR, columns=LINKS)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.skipif(sys.platform == "win32", reason="names cannot hold a colon")
def test_names_with_colons_and_slashes(tmp_path):
    folder = write_bag(tmp_path / "12:30", "mcap", {"/uwb/all": links()})
    for text in (":/uwb/all", "/:/uwb/all/", ":uwb/all", ":\\uwb\\all", "/metadata.yaml:/uwb/all"):
        check(read_paths(Path(f"{folder}{text}"), FOUR, columns=LINKS))
    (table := tmp_path / "12:30:00.csv").write_text("time_s,anchor,range_m\n0,0,2.5\n")
    check(read_paths(table, FOUR), [[2.5]], [0])
    with pytest.raises(FileError, match="is not a ROS bag"):
        read_paths(f"{table}:/uwb", FOUR)
    with pytest.raises(FileError, match="No such file"):
        read_paths(tmp_path / "absent.bag:/uwb", FOUR)


def test_without_rosbags_the_error_gives_the_install_command(bag, monkeypatch):
    path = bag({"/uwb": links()})
    for name in [name for name in sys.modules if name.startswith("rosbags")]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "torch6d.io._bags._topics", raising=False)
    with pytest.raises(FileError, match=r'pip install "torch6d\[ros\]"'):
        read_paths(path, FOUR, columns=LINKS)


@every_format
def test_anchors_from_a_topic_are_the_last_of_each(bag, form):
    messages = [{"links": [{"id": k, "position": xyz([k, step, 2])} for k in (7, 3)]} for step in range(5)]
    found = read_anchors(bag({"/list": stamped("uwb/Links", TIMES, messages)}, form))
    assert found.names == ("7", "3") and said(found, "move by up to 4 m") and not found.has_yaw
    close(found.pose.tensor()[:, :3], [[7, 4, 2], [3, 4, 2]])


@pytest.mark.long
def test_the_public_bags_hold_their_conversions():
    bag, folder = shared("data", "bags", "ISAS-Walk1.bag"), shared("data", "walk-imu")
    listed = read_anchors(folder / "anchors.csv")
    columns = {"anchor": "ranges.id", "range_m": "ranges.range", "valid": "ranges.ra"}
    found, known = (
        read_paths(f"{bag}:/rtls_flares", listed, columns=columns),
        read_paths(folder / "paths.csv", listed),
    )
    close(found.dt, known.dt, 1e-4)
    close(found.values.nan_to_num(), known.values.nan_to_num(), 1e-5)
    assert found.anchor.equal(known.anchor)
    close(read_imu(f"{bag}:/waveshare_sense_hat_b").accel, read_imu(folder / "imu.csv").accel, 1e-6)

    bag, folder = shared("data", "bags", "turtlebot"), shared("data", "lone-anchor")
    listed = read_anchors(folder / "anchors.csv")
    found = read_paths(f"{bag}:/uwb/tof/n_2/n_3/distance", listed).values[220::4, ..., 0]
    close(found[:804], read_paths(folder / "paths.csv", listed).values[..., 0], 1e-6)
    odometry = read_trajectory(f"{bag}:/turtle01/odom"), read_trajectory(folder / "odometry.tum")
    close(*[each.pose.tensor() for each in odometry], 1e-6)
