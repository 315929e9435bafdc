"""A topic that lists anchors or panels, as their table."""

import re

import numpy as np
import torch

from torch6d.io._bags._fields import Field, Fields, prefixes
from torch6d.io._bags._rows import Rows
from torch6d.io._bags._standard import POSITION, QUATERNION, vector
from torch6d.io._bags._topics import Topics
from torch6d.io._names import listed, name_patterns
from torch6d.io._table import Table
from torch6d.io._text import FileError
from torch6d.lie import _so3 as so3


def _position(topics: Topics, kind: str) -> str:
    """The start of the one position's fields. One in an array wins over the tag's own beside it."""
    fields, starts = topics.fields, prefixes(topics.fields, "x", "y", "z")
    named = [start for start in starts if re.search(r"(?:pos|position|translation|point|location)\.$", start)]
    starts = named or [start for start in starts if f"{start}w" not in fields]
    starts = [start for start in starts if fields[f"{start}x"].arrays] or starts
    if len(starts) != 1:
        raise topics.error(
            f"a list of {kind}s needs one position with x, y and z, and this has {len(starts)}"
        )
    return starts[0]


def _beside(fields: Fields, position: Field, *patterns: str) -> Field | None:
    own = {
        name.rpartition(".")[2]: field for name, field in fields.items() if field.arrays == position.arrays
    }
    return next((own[name] for pattern in patterns for name in own if re.fullmatch(pattern, name)), None)


def places_table(topics: Topics, kind: str) -> Table:
    """The last pose of each name. With no field for it, the name is the place in the array, or the topic."""
    start = _position(topics, kind)
    fields, outer = vector(topics.fields, start[:-1], POSITION), re.sub(r"[^.]*\.$", "", start)
    for turn in ("orientation", "rotation"):
        fields |= vector(topics.fields, outer + turn, QUATERNION)
    for key, patterns in {
        "name": (*name_patterns(kind), "child_frame_id", "id", "name"),
        "frame": ["frame_id"],
    }.items():
        if field := _beside(topics.fields, fields["x_m"], *patterns):
            fields[key] = field
    rows, wanted = Rows(topics, fields), topics.address.frame
    frames = np.array([frame.strip("/") for frame in rows.values.get("frame", [""] * len(rows.topic))])
    if wanted not in frames if wanted else len(set(frames)) > 1:
        known = listed(sorted(set(frames.tolist())))
        raise FileError(topics.path, f"the {kind}s need one frame; name it as FILE:TOPIC:FRAME, of {known}")
    rows.keep(frames == (wanted or frames[0]))
    names = rows.values.setdefault("name", rows.place if rows.array else rows.topic_names())
    _, first, which = np.unique(names, return_index=True, return_inverse=True)
    last = np.zeros_like(first)
    np.maximum.at(last, which, np.arange(len(names)))
    positions = rows.stacked(*POSITION)
    if (moved := np.nan_to_num(np.linalg.norm(positions - positions[last[which]], axis=-1)).max()) > 0:
        topics.note(f"the {kind}s move by up to {moved:.3g} m, and the last position of each is taken")
    rows.keep(last[np.argsort(first)])
    columns = {kind: rows.values["name"]} | {key: rows.values[key] for key in POSITION}
    if "qw" in fields and (norms := np.linalg.norm(turns := rows.stacked(*QUATERNION), axis=-1)).all():
        angles = so3.to_euler(torch.from_numpy(turns / norms[:, None])).numpy()
        columns |= dict(zip(("yaw_rad", "pitch_rad", "roll_rad"), angles.T, strict=True))
    return rows.table(columns)
