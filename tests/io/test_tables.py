"""What holds a table, how large it is and how it writes dates make no difference."""

import gzip
from datetime import UTC, datetime

import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from tests.io.test_paths import ANCHORS
from tests.support import close
from torch6d.io import FileError, _containers, _reader, read_anchors, read_paths, read_trajectory

HEADER = ["time_s", "anchor", "range_m", "remark"]
ROWS = [[0.0, "north", 1.25, 'a, "b"\nc'], [0.5, "east", None, None], [0.5, "north", 3.0, None]]


def read(path):
    (path.parent / "anchors.csv").write_text(ANCHORS)
    return read_paths(path, read_anchors(path.parent / "anchors.csv"))


def workbook(path, header=HEADER, rows=ROWS):
    book = openpyxl.Workbook()
    book.active.append(["A cover"])
    sheet = book.create_sheet("Log")
    for row in (["Drive 7"], [], header, *rows):
        sheet.append(row)
    book.save(path)


def parquet(path, header=HEADER, rows=ROWS):
    pyarrow.parquet.write_table(pyarrow.table(list(map(list, zip(*rows, strict=True))), header), path)


def gzipped(path, header=HEADER, rows=ROWS):
    lines = [",".join("" if cell is None else str(cell) for cell in row[:3]) for row in (header, *rows)]
    path.write_bytes(gzip.compress("\n".join([*lines, ""]).encode("utf-16")))


@pytest.mark.parametrize("write", [workbook, parquet, gzipped])
def test_containers_are_told_by_content(tmp_path, write):
    write(tmp_path / "log")
    found = read(tmp_path / "log")
    assert found.time_ns.tolist() == [0, 500_000_000]
    close(found._values[:, 0, 0, 0], [1.25, 3])
    assert any("only 'Log' is read" in note for note in found.notes) == (write is workbook)

    moment = datetime(2026, 2, 3, 10, 0, 0, 250_000)
    write(tmp_path / "log", ["time", *HEADER[1:3]], [[moment, "north", 1.0]])
    assert (
        read(tmp_path / "log").time_ns.item() == int(moment.replace(tzinfo=UTC).timestamp() * 4) * 250_000_000
    )


@pytest.mark.parametrize(("write", "line"), [(workbook, 6), (parquet, 4), (gzipped, 4)])
def test_faults_in_containers_are_named(tmp_path, monkeypatch, write, line):
    write(tmp_path / "log", rows=[*ROWS[:2], [1.0, "west", 2.0, None]])
    with pytest.raises(FileError, match=f"log, line {line}: unknown anchor"):
        read(tmp_path / "log")
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-20])
    with pytest.raises(FileError, match=r"damaged|cannot be read as"):
        read(tmp_path / "log")
    write(tmp_path / "log", rows=ROWS[2:] * 2000)
    monkeypatch.setattr(_containers, "MAX_TABLE_BYTES", (tmp_path / "log").stat().st_size + 1)
    with pytest.raises(FileError, match="unpacks to more than the limit"):
        read(tmp_path / "log")


def test_a_formula_that_was_never_computed_is_not_an_empty_cell(tmp_path):
    workbook(tmp_path / "log", rows=[ROWS[0], [1.0, "east", "=2*3"]])
    with pytest.raises(FileError, match="line 5: column 'range_m' holds '=2"):
        read(tmp_path / "log")


@pytest.mark.parametrize("mark", [",", " ", ", ", "\t", ";"])
def test_blocks_of_plain_and_untidy_lines_join_up(tmp_path, monkeypatch, mark):
    monkeypatch.setattr(_reader, "_BLOCK", 100)
    lines = [mark.join([str(i), f"{i / 4:.2f}", *"000001"]) for i in range(100)]
    lines[40] += "\n# a pause\n"
    lines[60] = lines[60].replace("15.00", '"15.00"')
    (tmp_path / "poses").write_text("\n".join(lines)[:-5])
    found = read_trajectory(tmp_path / "poses")
    close(found.pose.tensor()[:, 0], [i / 4 for i in range(99)])
    assert found.lines == (1, 101) and "line 42" in found.notes[0] and "line 102 is cut" in found.notes[1]

    lines[80], lines[81] = lines[80] + mark + "7", lines[81].rpartition(mark)[0]
    (tmp_path / "poses").write_text("\n".join(lines))
    with pytest.raises(FileError, match="line 83: has 9 fields"):
        read_trajectory(tmp_path / "poses")


def test_a_remark_below_the_header_does_not_replace_it(tmp_path):
    (tmp_path / "log").write_text("time_s,anchor,range_m\n# time to each anchor\n0,east,2\n")
    close(read(tmp_path / "log")._values[..., 0], 2)


def dated(tmp_path, *stamps):
    (tmp_path / "log").write_text("time,anchor,range_m\n" + "".join(f"{stamp},east,1\n" for stamp in stamps))
    return read(tmp_path / "log").time_ns.tolist()


@pytest.mark.parametrize(
    "stamps",
    [
        ("03.02.2026 13:00:00.5", "13.2.2026 0:30"),
        ("03/02/2026 13:00:00.5", "13/02/2026 00:30"),
        ("2/3/2026 1:00:00.5 PM", "2/13/2026 12:30 AM"),
    ],
)
def test_dates_with_the_year_last(tmp_path, stamps):
    assert dated(tmp_path, *stamps) == dated(tmp_path, "2026-02-03 13:00:00.5", "2026-02-13 00:30")


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["03/02/2026 10:00"], "line 2: day and month are unclear"),
        (["03.02.26 10:00"], "line 2: the date .* is unclear"),
        (["13/02/2026 10:00", "02/14/2026 10:00"], "line 3: '02/14/2026 10:00' is not a date"),
    ],
)
def test_unclear_dates_are_refused(tmp_path, stamps, message):
    with pytest.raises(FileError, match=message):
        dated(tmp_path, *stamps)
