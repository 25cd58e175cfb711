"""Whatever is done to a file, a command gives a result or one clear refusal."""

import io
import json
import os
import re
import zipfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.engine.formats.networks import load_network, network_path
from gridtrim.service.cli import main
from service.api.test_fuzzing import QUICK

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "12"))
CASE = Path(__file__).parents[1] / "history" / "case-v1.zip"
NUMBER = re.compile(rb"(?<![\w.])-?\d+\.?\d*(?:e-?\d+)?")
WORD = re.compile(rb'"[^"\n]*"|[A-Za-z_][\w.]*')
NUMBERS = [
    b"NaN",
    b"Infinity",
    b"-Inf",
    b"1e308",
    b"1e999",
    b"1e-320",
    b"0",
    b"-1",
    b"2.5",
    b"9" * 20,
]
NUMBERS += [b"9" * 5000, b"null", b"", b'"x"', b"[]", b"true"]
WORDS = [b"", b'""', b"null", b"{}", b"7", b'"', b"\0", b"\xff\xfe", b'"\\ud800"', b"[" * 5000]
WORDS += [b"x" * 200_000]
PLACE = st.integers(0, 2**16).map(lambda k: k * 7919)  # a prime spreads small draws over the file
DAMAGE = st.one_of(
    st.tuples(st.just(NUMBER), PLACE, st.sampled_from(NUMBERS)),
    st.tuples(st.just(WORD), PLACE, st.sampled_from(WORDS)),
    st.tuples(
        st.sampled_from(["cut", "drop", "repeat", "move", "byte"]), PLACE, st.binary(max_size=3)
    ),
)


def damaged(content, how, place, new):
    if isinstance(how, re.Pattern):
        found = [match.span() for match in how.finditer(content)] or [(0, 0)]
        start, stop = found[place % len(found)]
        return content[:start] + new + content[stop:]
    lines, at = content.split(b"\n"), place % (len(content) + 1)
    row = place % len(lines)
    others = lines[:row] + lines[row + 1 :]
    return {
        "cut": content[:at],
        "byte": content[:at] + new + content[at + len(new) :],
        "drop": b"\n".join(others),
        "repeat": b"\n".join([*lines, lines[row]]),
        "move": b"\n".join([lines[row], *others]),
    }[how]


def damaged_member(content, how, place, new):
    if how in ("cut", "byte") and place % 2:
        return damaged(content, how, place, new)
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(out, "w") as copy:
        names = source.namelist()
        for name in names:
            member, is_hit = source.read(name), name == names[place % len(names)]
            copy.writestr(name, damaged(member, how, place // 7, new) if is_hit else member)
    return out.getvalue()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Sound files of one small grid."""
    path = tmp_path_factory.mktemp("sound")
    assert main(["simulate", "example", "--out", str(path), "--frames", "2"]) == 0
    assert main(["convert", "example", "--out", str(path / "native.json")]) == 0
    (path / "case.m").write_bytes(network_path("example").read_bytes())
    (path / "case.zip").write_bytes(CASE.read_bytes())
    snapshots = list(map(json.loads, (path / "snapshots.jsonl").read_text().splitlines()))
    long = [(s["time"], name, value) for s in snapshots for name, value in s["values"].items()]
    wide = {time: {n: v for t, n, v in long if t == time} for time, _, _ in long}
    ids = load_network("example").buses.id
    tables = {
        "long.csv": [("time", "point", "value"), *long],
        "wide.csv": [("time", *wide[long[0][0]]), *((t, *v.values()) for t, v in wide.items())],
        "places.csv": [("bus", "x", "y"), *((bus, bus % 3, bus / 2) for bus in ids)],
    }
    for name, rows in tables.items():
        (path / name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def check(gridtrim, sound, path, words):
    """`words` is a command that reads `path`."""
    content = sound.read_bytes()
    path.write_bytes(content)
    assert gridtrim(*words)[0] == 0

    @settings(max_examples=EXAMPLES, **QUICK)
    @given(DAMAGE)
    def run(damage):
        path.write_bytes((damaged_member if path.suffix == ".zip" else damaged)(content, *damage))
        status, out, err = gridtrim(*words)
        assert status in (0, 2), err
        assert "Traceback" not in err and len(err) < 20_000
        if status == 2:
            assert "gridtrim: " in err
        elif words[0] == "convert":
            assert len(load_network(words[-1]).buses.id)
        else:
            for result in map(json.loads, out.splitlines()):
                assert result["status"] != "ok" or all(
                    0.5 < bus["vm_pu"] < 1.5 for bus in result["buses"] if bus["quality"] == "good"
                )

    run()


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("network", "case.m"),
        ("network", "native.json"),
        ("--points", "points.csv"),
        ("--snapshots", "snapshots.jsonl"),
        ("--snapshots", "long.csv"),
        ("--snapshots", "wide.csv"),
        ("--coordinates", "places.csv"),
    ],
)
def test_the_files_of_a_replay(gridtrim, folder, tmp_path, flag, name):
    files = {"--points": folder / "points.csv", "--snapshots": folder / "snapshots.jsonl"}
    files[flag] = tmp_path / name
    words = ["estimate", files.pop("network", "example"), "--out", "-"]
    words += ["--report", tmp_path / "report.html"] * (flag == "--coordinates")
    check(gridtrim, folder / name, tmp_path / name, words + [w for f in files.items() for w in f])


def test_a_saved_case(gridtrim, folder, tmp_path):
    path = tmp_path / "case.zip"
    check(gridtrim, folder / "case.zip", path, ["estimate", "--case", path, "--out", "-"])


@pytest.mark.parametrize("name", ["pandapower.json", "psse.raw", "cgmes.zip"])
def test_imported_networks(gridtrim, tmp_path, name):
    sound, path = tmp_path / f"sound_{name}", tmp_path / name
    if name == "pandapower.json":
        import pandapower.networks

        pandapower.to_json(pandapower.networks.example_simple(), str(sound))
    else:
        import pypowsybl

        pypowsybl.network.create_ieee9().save(sound, "PSS/E" if name == "psse.raw" else "CGMES")
    check(gridtrim, sound, path, ["convert", path, "--out", tmp_path / "out.json"])


@pytest.mark.parametrize(("name", "status"), [("\ud800", 2), ("\U0001f50c", 0), ("\\ud800", 0)])
def test_half_a_character_in_a_name(gridtrim, folder, tmp_path, name, status):
    network = json.loads((folder / "native.json").read_text())
    network["loads"][0]["name"] = name
    (tmp_path / "in.json").write_text(json.dumps(network))
    assert gridtrim("check", tmp_path / "in.json", "--points", folder / "points.csv")[0] == status
