"""Writes ROS bags from nested dictionaries, in which a field that is left out is zero."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

FORMATS = "ros1", "sqlite", "mcap"
START = 1_700_000_000_123_456_789
DELAY = 7_000_000  # from a stamp to its recording
MAKERS = {
    "uwb/msg/Link": "uint16 id\nfloat32 range\nbool ok\ngeometry_msgs/Point position",
    "uwb/msg/Links": "std_msgs/Header header\nuint32 t\nfloat32 azimuth\nfloat32 distance\nuwb/Link[] links",
    "uwb/msg/Frame": "uint32 local_time\nfloat32[3] pos_3d\nfloat32[6] dis_arr\nfloat32[4] quaternion",
    "uwb/msg/Lists": "std_msgs/Header header\nstring[] names\nint32[] millimetres\nfloat64[] sigma\nfloat32[] cir",
    "uwb/msg/Tag": "uint64 serial\nfloat64[] ranges",
    "uwb/msg/Tags": "std_msgs/Header header\nuint8[] order\nuwb/Tag[] tags",
    "uwb/msg/One": "std_msgs/Header header\nstring anchor_id\nfloat64 range_cm\nfloat64 doppler\nfloat64 d1",
    "uwb/msg/Ranges": "sensor_msgs/Range[] each",
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
}


def header(stamp, frame=""):
    return {"stamp": {"sec": stamp // 10**9, "nanosec": stamp % 10**9}, "frame_id": frame}


def xyz(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def _built(store, node, value):
    kind, content = node
    if kind == Nodetype.BASE:
        return value if value is not None else "" if content[0] == "string" else 0
    if kind == Nodetype.NAME:
        fields, value = store.fielddefs[content][1], value or {}
        assert set(value) <= {name for name, _ in fields}
        return store.types[content](**{name: _built(store, inner, value.get(name)) for name, inner in fields})
    inner, length = content
    cells = [_built(store, inner, cell) for cell in ([None] * length if value is None else value)]
    return np.array(cells, inner[1][0]) if inner[0] == Nodetype.BASE and inner[1][0] != "string" else cells


def write_bag(path, form, topics, *, compression=None, release=Stores.LATEST):
    """``topics`` gives each name its type and its (time of recording, message) pairs."""
    store = get_typestore(Stores.ROS1_NOETIC if form == "ros1" else release)
    for name, text in MAKERS.items():
        if name not in store.fielddefs:
            store.register(get_types_from_msg(text, name))
    if form == "ros1":
        writer, serialize = rosbag1.Writer(path := path.with_suffix(".bag")), store.serialize_ros1
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        plugin = rosbag2.StoragePlugin.MCAP if form == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer, serialize = rosbag2.Writer(path, version=9, storage_plugin=plugin), store.serialize_cdr
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        rows = []
        for topic, (kind, messages) in topics.items():
            kind = kind.replace("/", "/msg/")
            connection = writer.add_connection(topic, kind, typestore=store)
            rows += [
                (connection, t, serialize(_built(store, (Nodetype.NAME, kind), m), kind)) for t, m in messages
            ]
        for row in sorted(rows, key=lambda row: row[1]):
            writer.write(*row)
    return path


def stamped(kind, times, messages, frame=""):
    """A topic whose messages have headers, and are recorded a little after their stamps."""
    pairs = zip(map(int, times), messages, strict=True)
    return kind, [(time + DELAY, {"header": header(time, frame)} | message) for time, message in pairs]
