"""A file is cut between rows, wherever its blocks end."""

import pytest

from app.tables import lines


@pytest.mark.parametrize("block", [1, 2, 3, 7, 100])
@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize("first_line", [1, 3])
def test_pieces_hold_whole_rows(tmp_path, monkeypatch, block, end, first_line):
    monkeypatch.setattr(lines, "BLOCK_BYTES", block)
    (path := tmp_path / "t").write_bytes(b"\n".join(b"x" * (n % 5) + b"," for n in range(12)) + end)
    rows = path.read_bytes().splitlines(keepends=True)[first_line - 1 :]
    found = lines.Lines.of(path, ",", first_line)
    assert len(found.rows) == len(rows)
    assert list(found.in_pieces(3)) == [b"".join(rows[n : n + 3]) for n in range(0, len(rows), 3)]
