import gzip
import os

import pytest

from proxmesh.errors import InputError
from proxmesh.files.atomic import write_atomic
from proxmesh.files.reading import read_text

TEXT = "Größe,€ je m²\n1,2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_give_the_same_text(tmp_path, encoding, end):
    (path := tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize("padding", [b"\x1a", bytes(500)], ids=["ctrl-z", "nuls"])
def test_padding_is_dropped(tmp_path, padding):
    (path := tmp_path / "a").write_bytes(TEXT.encode() + padding)
    assert read_text(path) == TEXT


@pytest.mark.parametrize("start", ["BMI", "MZ", "ID3", "RIFF", "OTTO", "BZh", "GIF8"])
def test_text_that_starts_like_a_binary_format_is_text(tmp_path, start):
    (path := tmp_path / "a").write_text(f"{start},a\n1,2\n")
    assert read_text(path) == f"{start},a\n1,2\n"


def test_an_accent_far_into_the_file_counts(tmp_path):
    (path := tmp_path / "a").write_bytes(("1,2\n" * 100_000 + TEXT).encode("cp1252"))
    assert read_text(path).endswith(TEXT)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "a workbook or a zip archive"),
        (gzip.compress(b"a,b"), "gzip"),
        (b"MATLAB 5.0 MAT-file", "writetable"),
        (bytes(range(256)) * 4, "not a text file"),
        ("a,b".encode("utf-16")[:-1], "cut short"),
    ],
    ids=["xlsx", "gzip", "mat", "binary", "torn"],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(path)


def test_folders_pipes_and_huge_files_are_refused_unopened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(tmp_path / "huge", "wb") as stream:
        stream.truncate(2**36)
    for name, message in (("", "a folder"), ("pipe", "pipe"), ("huge", "limit for such a file is 1,024 MiB")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)


def test_a_missing_file_suggests_its_near_name_but_not_another_agents(tmp_path):
    (tmp_path / "Site-1.csv").touch()
    with pytest.raises(InputError, match="did you mean 'Site-1.csv'"):
        read_text(tmp_path / "sites-1.csv")
    with pytest.raises(InputError, match="site-2.csv does not exist; check the name"):
        read_text(tmp_path / "site-2.csv")


def test_an_atomic_write_replaces_the_file_and_sets_its_mode(tmp_path):
    write_atomic(path := tmp_path / "a", b"old")
    write_atomic(path, "né\n", 0o600)
    assert (path.read_bytes(), path.stat().st_mode & 0o777, os.listdir(tmp_path)) == ("né\n".encode(), 0o600, ["a"])


def test_a_failed_write_keeps_the_old_content(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space")

    write_atomic(path := tmp_path / "a", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        write_atomic(path, b"new")
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["a"])
