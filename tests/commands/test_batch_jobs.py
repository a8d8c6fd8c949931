"""The commands, from a design to a table, as a batch job calls them."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastkrig as fk
from fastkrig.__main__ import main

COMMAND = [sys.executable, "-m", "fastkrig"]


def simulate(frame):
    return np.sin(3 * frame.a) + 0.5 * frame.b


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder of its own. Return its exit code, its table and its messages."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            main(line.split())
            code = 0
        except SystemExit as stop:
            code = stop.code
        out, errors = capsys.readouterr()
        return code, out, errors

    return run


def table(result):
    code, out, errors = result
    assert code == 0, errors
    return pd.read_csv(io.StringIO(out))


@pytest.fixture
def runs(run):
    frame = table(run("design -n 30 a=0:1 b=0:2"))
    frame.assign(drag=simulate(frame)).to_csv("runs.csv", index=False)
    table(run("design -n 20 b=0.1:1.9 a=0.1:0.9 --seed 1")).to_csv("points.csv", index=False)
    assert run("fit runs.csv --output drag --model kriging -o model.npz") == (0, "", "")
    return frame


def test_a_design_has_each_kind_of_input(run, tmp_path):
    line = "design a=2:4 -n 12 rate=log:1e-6:1 k=int:1:3 metal=tin,steel z=norm:5:1 --plot d.png"
    frame = table(run(line))
    assert sorted((frame.a - 2) // (2 / 12)) == list(range(12))
    assert sorted(np.log10(frame.rate) // 0.5) == list(range(-12, 0))
    assert frame.k.dtype.kind == "i" and frame.k.value_counts().tolist() == [4, 4, 4]
    assert frame.metal.value_counts().to_dict() == {"tin": 6, "steel": 6}
    assert (frame.z < 5).sum() == 6
    assert (tmp_path / "d.png").read_bytes().startswith(b"\x89PNG")


def test_predictions_match_columns_by_name_and_keep_the_outputs_name(run, runs):
    found = table(run("predict model.npz points.csv --std --interval"))
    assert list(found) == ["a", "b", "drag", "drag_std", "drag_low", "drag_high"]
    assert_allclose(found.drag, simulate(pd.read_csv("points.csv")), atol=0.01)
    assert (found.drag_low < found.drag).all() and (found.drag < found.drag_high).all()


def test_validate_and_sobol_give_tables_and_plots(run, runs, tmp_path):
    points = pd.read_csv("points.csv")
    points.assign(drag=simulate(points) + 0.1).to_csv("test.csv", index=False)
    assert table(run("validate model.npz --plot v.svg")).q2[0] > 0.999
    assert table(run("validate model.npz test.csv")).rmse[0] == pytest.approx(0.1, abs=0.01)
    indices = table(run("sobol model.npz b=0:1 --plot s.pdf"))
    of_sine = np.var(np.sin(3 * np.linspace(runs.a.min(), runs.a.max(), 10_000)))
    assert_allclose(indices["first"], np.array([of_sine, 1 / 48]) / (of_sine + 1 / 48), atol=0.01)
    assert (tmp_path / "s.pdf").read_bytes().startswith(b"%PDF")
    assert "leave-one-out" in run("summary model.npz")[1]


def test_a_table_and_the_librarys_file_predict_as_the_model(run, runs):
    expected = simulate(pd.read_csv("points.csv"))
    assert run("tabulate model.npz -o table.npz --tolerance 1e-4")[0] == 0
    assert_allclose(table(run("predict table.npz points.csv")).drag, expected, atol=0.01)
    assert run("export model.npz model.fkm")[0] == run("export table.npz -o table.fkm")[0] == 0
    assert_allclose(table(run("predict model.fkm points.csv")).iloc[:, -1], expected, atol=0.01)


def test_several_outputs_and_a_column_of_text(run):
    frame = table(run("design -n 40 a=0:1 b=0:2 metal=tin,steel"))
    frame["lift"] = simulate(frame) + (frame.metal == "tin")
    frame["drag"] = frame.a * frame.b
    frame.to_csv("runs.csv")  # with pandas' index
    assert run("fit runs.csv --output lift drag --model kriging -o model.npz")[0] == 0
    found = table(run("predict model.npz runs.csv"))
    assert_allclose(found[["lift", "drag"]], frame[["lift", "drag"]], atol=1e-3)


def test_a_model_without_names_takes_the_columns_in_order(run, tmp_path):
    X = fk.design.lhs(30, 2, rng=0)
    fk.Kriging().fit(X, X[:, 0] - 2 * X[:, 1]).save("model.npz")
    for header in "", "u,v\n":
        (tmp_path / "points.csv").write_text(f"{header}0.5,0.25\n0.75,0.5\n")
        assert_allclose(table(run("predict model.npz points.csv")).y, [0, -0.25], atol=1e-3)


def test_failed_runs_stop_a_fit_unless_they_are_skipped(run, runs, tmp_path):
    runs.assign(drag=simulate(runs).mask(runs.index == 4)).to_csv("runs.csv", index=False)
    before = (tmp_path / "model.npz").read_bytes()
    line = "fit runs.csv --output drag --model kriging -o model.npz"
    code, _, errors = run(line)
    assert code == 1 and "row 5 (line 6)" in errors and "--skip-failed" in errors
    assert (tmp_path / "model.npz").read_bytes() == before
    code, _, errors = run(f"{line} --skip-failed --strict")
    assert code == 3 and errors.startswith("warning: ")
    assert len(fk.load("model.npz").X_) == 29


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("predict model.npz nowhere.csv", 1, "nowhere.csv"),
        ("predict runs.csv points.csv", 1, "not a whole fastkrig model"),
        ("fit runs.csv --output lift -o m.npz", 1, "no header with the columns ['lift']"),
        ("fit runs.csv --output drag -o nowhere/m.npz", 1, "Create it first"),
        ("sobol model.npz c=0:1", 1, "no input c"),
        ("design -n 5 a=1", 1, "NAME=LOW:HIGH"),
        ("design -n 1000000000000 a=0:1", 4, "memory"),
        ("ask study.npz", 1, "name its inputs"),
        ("predict model.npz --loud", 2, "unrecognized"),
    ],
)
def test_errors_have_a_message_and_a_code(line, code, message, run, runs):
    result = run(line)
    assert (result[0], result[1]) == (code, "")
    assert message in result[2]


def test_a_search_by_ask_and_tell(run):
    for count in 8, 2, 2, 2, 2:
        asked = table(run(f"ask study.npz x=-1:1 k=int:0:3 -n {count}"))
        asked.assign(cost=(asked.x - 0.3) ** 2 + asked.k).round(5).to_csv("done.csv", index=False)
        assert run("tell study.npz done.csv")[0] == 0
    study = fk.load("study.npz")
    assert (len(study.y), len(study.pending)) == (16, 0)
    assert_allclose(study.result().x, [0.3, 0], atol=0.05)
    assert "other inputs" in run("ask study.npz x=-1:2 k=int:0:3")[2]


@pytest.mark.slow
def test_many_jobs_ask_and_tell_at_once_through_pipes(tmp_path):
    fastkrig = subprocess.list2cmdline(COMMAND)
    simulator = "import sys; x = sys.stdin.read().split()[1]; print('x,y'); print(x, x, sep=',')"
    job = (
        f'{fastkrig} ask study.npz x=0:1 | {COMMAND[0]} -c "{simulator}" '
        f"| {fastkrig} tell study.npz"
    )
    jobs = [subprocess.Popen(job, shell=True, cwd=tmp_path) for _ in range(4)]
    assert [job.wait() for job in jobs] == [0] * 4
    study = fk.load(tmp_path / "study.npz")
    assert len(set(study.y)) == 4 and not len(study.pending)
    assert np.array_equal(study.X[:, 0], study.y)
