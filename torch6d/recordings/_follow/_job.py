"""From a stream's rows to its poses."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from torch6d import io
from torch6d._checks import check_positive
from torch6d.io._checkpoint import read_record
from torch6d.io._path_stream import PathStream
from torch6d.recordings._follow._bank import Bank
from torch6d.recordings._follow._epochs import Epoch, Epochs
from torch6d.recordings._follow._follower import Follower, Pose
from torch6d.recordings._input._job import Job, with_checkpoint
from torch6d.recordings._settings import Files, Settings


class _Source:
    """Gives epochs as paths, and banks for those, with what the checkpoint knows."""

    def __init__(
        self, stream: PathStream, files: Files, settings: Settings, say: Callable[[str], None]
    ) -> None:
        self._stream, self._checkpoint, self._settings, self._say = stream, files.checkpoint, settings, say

    def read(self, epochs: Sequence[Epoch]) -> io.Recording:
        recording = self._without_misfits(epochs)
        if self._checkpoint:  # only the first rows tell the panels
            job = Job(recording, {}, None, self._settings, [])
            self._settings, self._checkpoint = with_checkpoint(job, self._checkpoint), None
            if self._settings.site and self._settings.site.has_patterns:
                job.notes.append("Its biases by bearing are left out, since they need the whole track.")
            for note in job.notes:
                self._say(note)
        return self._settings.site.corrected(recording) if self._settings.site else recording

    def _without_misfits(self, epochs: Sequence[Epoch]) -> io.Recording:
        """Differences may not join up, until the late row that links them has come."""
        given = [(epoch.time_ns, epoch.rows) for epoch in epochs]
        while True:
            try:
                return self._stream.recording(given)
            except io.FileError as error:
                places = [
                    i for i, (_, rows) in enumerate(given) if any(row.line == error.line for row in rows)
                ]
                if not places:
                    raise
                self._say(f"{error}; it is skipped")
                for i in places:
                    given[i] = given[i][0], tuple(row for row in given[i][1] if row.line != error.line)

    def start(self, recording: io.Recording, is_first: bool) -> Bank:
        """The user's pose is of the first start alone."""
        return Bank(recording, self._settings if is_first else replace(self._settings, initial_pose=None))


def _poses(stream: PathStream, epochs: Epochs, follower: Follower) -> Iterator[Pose]:
    def take_due() -> Iterator[Pose]:
        due, epochs.due = epochs.due, []
        for is_set_back, run in groupby(due, lambda epoch: epoch is None):
            yield from follower.finish() if is_set_back else follower.feed(list(filter(None, run)))

    for rows in stream:
        if rows is None:
            epochs.pause()
        else:
            epochs.add(rows)
        yield from take_due()
    epochs.finish()
    yield from take_due()
    yield from follower.finish()


def follow(files: Files, settings: Settings, lag: float, say: Callable[[str], None]) -> Iterator[Pose]:
    """Each epoch's pose, as soon as its rows have come. ``say`` takes the notes."""
    lag = check_positive("lag", lag, allow_zero=True)
    assert files.anchors
    anchors, panels = io.read_anchors(files.anchors), io.read_panels(files.panels) if files.panels else None
    for note in (*anchors.notes, *(panels.notes if panels else ())):
        say(note)
    if files.checkpoint:
        read_record(files.checkpoint)  # to fail before any row is read
    reading = {"columns": files.columns, "time_unit": files.time_unit, "tag": files.tag}
    stream = PathStream(files.file, anchors, panels, say, **reading)  # type: ignore[arg-type]
    source, epochs = _Source(stream, files, settings, say), Epochs(stream.path, lag, say)
    follower, count = Follower(source.read, source.start, lag, say), 0
    for pose in _poses(stream, epochs, follower):
        count += 1
        yield pose
    if not count and follower.obstacle:
        raise follower.obstacle
    if not count:
        raise io.FileError(stream.path, f"holds no measured value{f' of {files.tag!r}' if files.tag else ''}")
    say(
        f"The input has ended. Poses: {count:,}. Late rows: {epochs.late:,} used, {epochs.dropped:,} dropped."
    )
