"""Bytes become text in the same way for a whole file and for a stream of lines."""

import gzip
import os

import pytest

from gridtrim.engine.formats.networks import load_network, network_path
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.formats.text import EncodingNote, read_lines, read_text
from gridtrim.schemas.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
TEXTS = [
    "rtu;cost\nSüd;1\n",
    "bus,x,y\n°±²,1,2\n",
    '{"rtu":"東京","values":{"Łódź":1}}\n',
    "% coding: cp1252\n" + "%%% ±±± ###\n" * 900 + "É\n",
    "a" * 100 + "\U0001f50c\n",
]


def streamed(path, limit, encoding=None):
    with path.open("rb") as file:
        return "".join(read_lines(file, path, limit, encoding))


@pytest.fixture(params=[read_text, streamed])
def read(request, tmp_path):
    def run(data, encoding=None):
        (tmp_path / "in.csv").write_bytes(data)
        return request.param(tmp_path / "in.csv", 2**20, encoding)

    return run


@pytest.mark.parametrize("saved_as", UNICODE)
def test_unicode_needs_no_note_and_ignores_the_encoding(read, saved_as):
    for text in TEXTS:
        data = text.replace("\n", "\r\n").encode(saved_as)
        assert read(data) == read(data, "cp1250") == text


def test_other_text_is_read_as_windows_1252_with_one_note(read):
    with pytest.warns(EncodingNote, match=r"in\.csv .*Windows-1252.*--encoding") as notes:
        assert read("1,2\nŁódź\nŁódź\n".encode("cp1250")) == "1,2\n£ódŸ\n£ódŸ\n"
    assert len(notes) == 1


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Łódź\nPÓŁNOC\n", "windows-1250"),  # the second line alone is also valid UTF-8
        ("Süd\n", "cp1252"),
        ("Süd\n", "Latin 1"),
        ("1;Москва\n", "koi8-r"),
        ("1,東京電力\n", "sjis"),
    ],
)
def test_a_given_encoding_needs_no_note(read, text, encoding):
    assert read(text.encode(encoding), encoding) == text


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (b"plain\n", "klingon", "--encoding: 'klingon' is no known encoding"),
        (b"plain\n", "base64", "no known encoding"),
        (b"S\xfcd\n", "utf-8", r"in\.csv.* not valid utf-8; .*--encoding"),
        (b"\xa3\n\x81\n", "cp1250", "not valid cp1250"),
        (gzip.compress(b"plain", mtime=0), None, "gzip archive"),
    ],
)
def test_refusals(read, data, encoding, cause):
    with pytest.raises(InputError, match=cause):
        read(data, encoding)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a\x81\n", "not valid Windows-1252; .*--encoding"),
        (b"\xef\xbb\xbfS\xfcd\n", "not valid UTF-8"),
        (b"a,b\n" + b"\0\n", "binary"),
    ],
)
def test_refusals_of_a_whole_file(tmp_path, data, cause):
    (tmp_path / "in.csv").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "in.csv", 2**20)


def test_a_stream_may_mix_encodings_and_hold_a_damaged_line(tmp_path):
    (tmp_path / "in").write_bytes("Süd\n".encode("cp1252") + b"\x81\n" + "Süd\n".encode())
    with pytest.warns(EncodingNote):
        assert streamed(tmp_path / "in", 2**20) == "Süd\n\udc81\nSüd\n"


def test_a_pipe_gives_each_line_as_it_comes():
    reading, writing = os.pipe()
    with open(reading, "rb") as file, open(writing, "wb", buffering=0) as sender:
        lines = read_lines(file, "-", 2**20)
        for line in ("{}\n", "Łódź\n"):
            sender.write(line.encode())
            assert next(lines) == line


def test_the_public_readers_take_an_encoding(tmp_path):
    case = network_path("example").read_text().replace("Highdam 220", "Łódź")
    (tmp_path / "case.m").write_text(case, "cp1250")
    rows = "point,rtu,kind,element,end,unit,sigma\nŁódź.vm,Łódź,vm,Łódź,,pu,\n"
    (tmp_path / "points.csv").write_text(rows, "cp1250")
    network = load_network(tmp_path / "case.m", encoding="cp1250")
    points = read_points(tmp_path / "points.csv", network, encoding="cp1250")
    assert (network.buses.name[0], points.rtu_names) == ("Łódź", ["Łódź"])
    with pytest.warns(EncodingNote):
        assert load_network(tmp_path / "case.m").buses.name[0] == "£ódŸ"
