"""`branchinfo solve` and `branchinfo list`."""

import json
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

from branchinfo.base.ledger import Ledger
from branchinfo.cli import main
from branchinfo.cli.vectors import read_vector

MODEL = """
import casadi as ca
import numpy as np

print("loading")

def objective(x):
    return np.abs(x - np.arange(len(x))).sum()

def build(n=2):
    opti = ca.Opti()
    opti.minimize(ca.norm_1(opti.variable(n) - np.arange(n)))
    return opti

def unbounded(x):
    return -abs(x[0])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "started.py").write_text(MODEL + "x0 = [5, 5, 5]")
    (tmp_path / "broken.py").write_text("a = 1\nb = c")
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p", 3)
    ca.Function("f", [x, p], [ca.norm_1(x - p)]).save("model.casadi")
    np.save("start.npy", [[-1.0], [2.0], [3.0]])
    return tmp_path


@pytest.mark.parametrize(
    "words",
    [
        "model.py:objective --x0 -1,2,3",
        "model.py:objective --x0 start.npy --method branch-sqp --option tol=1e-9",
        "model.py:objective -n 3 --lower -5",
        "started.py:objective",
        "model.py:build -n 3",
        "model.casadi -p 0,1,2",
    ],
)
def test_solve_prints_only_json_on_standard_output(words, capsys):
    assert main(["solve", *words.split(), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["success"] is True
    assert json.loads(out)["x"] == pytest.approx([0, 1, 2], abs=1e-6)
    assert "Converged" in err


def test_the_module_solves_a_catalogue_problem():
    words = "-m branchinfo solve chained_lq -n 10 --method bigd --quiet"
    done = subprocess.run([sys.executable, *words.split()], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "success: True" in done.stdout and "fun: -12.72" in done.stdout


@pytest.mark.parametrize("words", ["maxq --maxiter 1", "model.py:unbounded --x0 1"])
def test_no_convergence_is_status_1(words, capsys):
    assert main(["solve", *words.split(), "--json"]) == 1
    assert json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["success"] is False


def test_ctrl_c_prints_the_best_point(capsys, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Ledger, "record", interrupt)
    assert main(["solve", "maxq", "-n", "4", "--json"]) == 1
    result = json.loads(capsys.readouterr().out)
    assert "Interrupted" in result["message"] and len(result["x"]) == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("maxqq", "Did you mean 'maxq'"),
        ("maxq --method bigdd", "Did you mean 'bigd'"),
        ("maxq --option sed=1", "Did you mean 'seed'"),
        ("maxq --option seed", "NAME=VALUE"),
        ("maxq -n 3 --x0 1,2", "x0 has size 2"),
        ("maxq --x0 1,,2", "neither a file nor a list"),
        ("model.py", "model.py:objective"),
        ("model.py:objectiv", "Did you mean 'objective'"),
        ("model.py:objective", "--x0 or -n"),
        ("missing.py:f", "no file missing.py"),
        ("broken.py:f", "line 2, raised NameError"),
        ("model.casadi", "parameter"),
        ("model.casadi -n 4", "has 3 variables"),
    ],
)
def test_bad_input_is_status_2_with_its_cause(words, message, capsys):
    assert main(["solve", *words.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err


def test_list_shows_methods_plugins_and_problems(capsys):
    assert main(["list"]) == 0
    assert {"auto", "gs+branch", "BranchBundle", "chained_lq"} <= set(
        capsys.readouterr().out.split()
    )


@pytest.mark.parametrize(
    "data",
    [
        b"1.5,-2,30\n",
        b"1.5\r\n-2\r\n3e1\r\n\r\n",
        b"# saved by np.savetxt\n1.5  -2 3.0D+01",
        b"[ 1.5 -2.\n 30. ]",
        b"x0 = np.array([1.5, -2, 30])",
        b'{"success": true, "x": [1.5, -2, 30]}',
        b",0\n0,1.5\n1,-2\n2,30\n",
        b",a,b,c\nstart,1.5,-2,30\n",
        b"name,value,note\na,1.5,a guess\nb,-2,\nc,30,from run 7\n",
        b'a,b,c,note\n1.5,-2,30,"a guess, from run 7"\n',
        b"a,b,c,note\n1.5,-2,30,old; see\tlog\n",
        b"a,b,c,Notes\n1.5,-2,30,\n",
        b"a;Comment;b;c\n1,5;2nd try;-2;30\n",
        b'Start of run 7\n\nname,value\n"a, b",1.5\nc,-2\nd,30\n,\n',
        b"sep=;\nx1;x2;x3\n1,5;-2;30;\n",
        "Größe;Wert\nä;1,5\nö;-2\nü;30\n".encode("cp1252"),
        "x\n1.5\n\N{MINUS SIGN}2\n30\n".encode("utf-16"),
        "1.5\n-2\n30\n".encode("utf-8-sig"),
    ],
)
def test_a_start_is_read_as_people_save_it(data, folder):
    (folder / "start.csv").write_bytes(data)
    assert read_vector("start.csv").tolist() == [1.5, -2, 30]


@pytest.mark.parametrize(
    "text", ["1.5,-2,30,a guess", "start;1,5;-2;30;from run 7", "a,b,c,Bemerkung\n1.5,-2,30,gut"]
)
def test_words_after_a_row_of_numbers_are_a_note(text, folder):
    (folder / "start.csv").write_text(text)
    with pytest.warns(UserWarning, match="taken for a note"):
        assert read_vector("start.csv").tolist() == [1.5, -2, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1,5\n2,5\n", "decimal commas"),
        ("1,2,3\n4,5,6\n", "2 by 3"),
        ("1.O\n2\n", "line 1 has '1.O'"),
        *[
            (f"{slip}\n2\n3\n", "line 1 has")
            for slip in ("O.5", "-l.5", "I0", "..5", "q0.5", "e-3")
        ],
        ("start\nO.5\n2\n3\n", "line 2 has 'O.5'"),
        ("O.5,2,3\n", "line 1 has 'O.5'"),
        ("O.5\n2\n", "line 1 has 'O.5'"),
        ("a,O.5\nb,2\nc,3\n", "line 1 has 'O.5'"),
        ("x\n1\nfoo\n3\n", "line 3 has 'foo'"),
        ("name,value\na,\nb,2\nc,3\n", "line 2 has ''"),
        ("x1,x2,x3\n,2,3\n", "line 2 has ''"),
        ("x1,x2,x3\nabout 1,2,3\n", "line 2 has 'about 1'"),
        ("a,1\nb,2\nTotal,3\n", "line 3 is a total"),
        ("x1,x2,x3\n1,2,foo\n", "line 2 has 'foo'"),
        ("a,b,c,note\n1,2,,good\n", "line 2 has ''"),
        ("1,foo,3\n", "line 1 has 'foo'"),
        *[(f"1,2,{slip}\n", "line 1 has") for slip in ("O.5", "NA", "about 3", "3 m")],
        ("1,,3", "line 1 has ''"),
        ("a,1\nb,\nc,3\n", "line 2 has ''"),
        ("1,234;5", "ambiguous"),
        ("1\n#N/A\n3\n", "line 2"),
    ],
)
def test_a_doubtful_start_is_refused(text, message, folder):
    (folder / "start.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_vector("start.csv")
