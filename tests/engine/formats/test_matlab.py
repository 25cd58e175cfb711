import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.engine.formats.matlab.interpreter import interpret
from gridtrim.engine.formats.matpower_tables import CONSTANTS
from gridtrim.schemas.errors import InputError


def run(code):
    return interpret(code, "f.m", ("x", "names"), CONSTANTS)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("mpc.x = 50/3", [[50 / 3]]),
        ("mpc.x = [135/sqrt(3) -50/3, Inf]", [[135 / math.sqrt(3), -50 / 3, math.inf]]),
        ("mpc.x = [1 -2, 1 - 2, 1-2, 1- 2, (1 -2)]", [[1, -2, -1, -1, -1, -1]]),
        ("mpc.x = [-2^2, 2^-1, 2^3^2, 8/2/2, 1+2*3, 1d2, 1./4]", [[-4, 0.5, 64, 2, 7, 100, 0.25]]),
        ("a = 3; mpc.x = [a (2)]", [[3, 2]]),
        ("mpc.x = [1 2; 3 4\n5 6;;\n]", [[1, 2], [3, 4], [5, 6]]),
        ("mpc.x = [1 ... 9 ];\n2\n% 7 7\n3 4 % it's 5 ]\n]", [[1, 2], [3, 4]]),
        ("mpc.x = [1\n%{\n2\n %{\n%}\n3\n%}\n4]", [[1], [4]]),
        ("mpc.x = 1; %{\nmpc.x = 2", [[2]]),
        ("mpc.x = [1 2; 3 4]; mpc.x(:, 2) = mpc.x(:, 1) * 10", [[1, 10], [3, 30]]),
        ("mpc.x = [1 2; 3 4]; mpc.x(end, 1:2) = 0", [[1, 2], [0, 0]]),
        ("mpc.x = [1 2]; a = mpc.x; a(1, 1) = 5", [[1, 2]]),
        ("[~, B, C] = idx_brch; mpc.x = [B C]", [[2, 3]]),
        ("define_constants; mpc.x = [PD ANGMIN PF MU_PMAX PC1]", [[3, 12, 14, 22, 11]]),
        ("mpc.x = 1; if 0\n if 1\n end\n mpc.x = nonsense(2);\nend", [[1]]),
        ("a = 2; if a < 2, mpc.x = 1; elseif a == 2, mpc.x = 2; else, mpc.x = 3; end", [[2]]),
        ("if ~1\nmpc.x = 1\nelse\nmpc.x = 3\nend", [[3]]),
        ("function c = f\nc.x = 1;\nmpc.x = 2;\nend\nfunction g\nc.x = 3", [[1]]),
        ("mpc.x = 1; return\nmpc.x = 2", [[1]]),
        ("mpc.x = 1; mpc.gencost = anything(at, all)';", [[1]]),
    ],
)
def test_code_gives_what_matlab_gives(code, expected):
    assert run(code).numbers["x"].tolist() == expected


def test_strings_keep_quotes_brackets_and_comment_marks():
    struct = run("mpc.names = {'it''s 50% ...]'; % no\n\"b;}\"};")
    assert struct.texts["names"] == ["it's 50% ...]", "b;}"]


def test_rows_know_their_lines():
    struct = run("\nmpc.x = [1; 2\n% gone\n3 ...\n;\n4];\nmpc.x(1, 1) = 0;")
    assert struct.row_lines["x"].tolist() == [2, 2, 4, 6]


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("for k = 1:2", "statement 'for k = 1:2' is not supported"),
        ("mpc = scale_load(2, mpc);", "not set field by field"),
        ("mpc.x = mpc.x';", '"\'" is not understood'),
        ("mpc.x = mpc.x * mpc.x;", "between matrices"),
        ("mpc.x = 1 / mpc.x;", "between matrices"),
        ("mpc.x(1, :) = [];", "differ in size"),
        ("mpc.x(3, 1) = 1;", "from 1 to 2"),
        ("mpc.x(2) = 1;", r"\(rows, columns\)"),
        ("mpc.x(1:1:2, 1) = 1;", "only indexing by"),
        ("mpc.x = [mpc.x; 5 6];", "joining matrices"),
        ("mpc.x = [1 2i];", "'i' is not understood"),
        ("mpc.x = mpc.gencost;", "no known number"),
        ("mpc.x += 1;", "not supported"),
        ("mpc.x = [1 2\n", "never closes"),
        ("mpc.x = 1];", "closes nothing"),
        ("mpc.names = {a};", "is not text"),
        ("if mpc.x\nend", "single numbers"),
        ("if 1\n", "no 'end'"),
        ("if 0\n", "no 'end'"),
        ("end\nmpc.x = 2", "closes nothing"),
        ("%{\n", "never ends"),
        pytest.param(f"a = {'(' * 500}1{')' * 500}", "nest too deeply", id="deep"),
    ],
)
def test_anything_else_is_refused_by_line(code, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        run(f"mpc.x = [1 2; 3 4];\n{code}")
    assert refusal.value.line == 2


PIECES = ["mpc.x", "mpc.names", "a", "1", "0", "end", "if ", "else", "sqrt", "...", "\n", " "]


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.sampled_from([*PIECES, " = ", *"[](){},;:'%-*/^~"]), max_size=12))
def test_no_code_crashes_the_interpreter(pieces):
    for start in ("", "mpc.x = ", "mpc.x("):
        try:
            struct = run(f"a = 2; mpc.x = [1 2; 3 4];\n{start}{''.join(pieces)}")
        except InputError as refusal:
            assert refusal.line >= 2
        else:
            assert "x" in struct.texts or len(struct.row_lines["x"]) == len(struct.numbers["x"])
