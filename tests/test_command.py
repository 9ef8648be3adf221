"""The command `csgp`, called in this process but for the test of a pipe."""

import base64
import gzip
import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp._cli import predict
from sklearn_csgp._cli.main import main
from sklearn_csgp.design import Study
from sklearn_csgp.kernels import Matern

from .oracle import NO_SEARCH, design

HOSTILE = "=1+1 <script>$x$</script>"
POINTS = "id,angle,tip speed,métal\nA,1.5,1250.25,acier\nB,-2.25,980.5,étain\n"
QUICK = ("--inference", "map", "--no-validation")


def csgp(*arguments):
    return main([*map(str, arguments)])


@pytest.fixture(scope="module")
def runs():
    X = design(36, 2)
    out = pd.DataFrame(
        {
            "run": range(1, 37),
            "angle": (17 * X[:, 0] - 5).round(3),
            "tip speed": (900 + 900 * X[:, 1]).round(2),
        }
    )
    out["métal"] = ["acier", "étain", HOSTILE] * 12
    out["drag"] = (out.angle**2 / 100 + out["tip speed"] / 1000 + (out["métal"] == "acier")).round(
        3
    )
    out["lift"] = (np.sin(out.angle / 5) * out["tip speed"]).round(0)
    return out


@pytest.fixture(scope="module")
def wing(runs, tmp_path_factory):
    runs.to_csv(table := tmp_path_factory.mktemp("wing") / "runs.csv", index=False)
    path = table.with_name("wing.csgp")
    assert csgp("fit", table, "--outputs", "Drag, lift", "--ignore", "run", "-o", path, *QUICK) == 0
    return path


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def predicted(wing, content, *options):
    with open("points.csv", "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    assert csgp("predict", wing, "points.csv", "-o", "out.csv", *options) == 0
    return pd.read_csv("out.csv")


def test_the_command_gives_what_the_estimator_does(runs, wing, here):
    model = CompactGPRegressor(inference="map", random_state=0).fit(
        runs.iloc[:, 1:4], runs.iloc[:, 4:]
    )
    found, points = predicted(wing, POINTS), pd.read_csv(io.StringIO(POINTS))
    assert found.columns.tolist() == [*points, "drag", "drag_std", "lift", "lift_std"]
    mean, std = model.predict(points.iloc[:, 1:], return_std=True)
    assert_allclose(found[["drag", "lift", "drag_std", "lift_std"]], np.hstack([mean, std]), 1e-12)


GERMAN = POINTS.replace(",", ";").replace(".", ",")
FORMS = {
    "semicolons and decimal commas": GERMAN,
    "thousands": GERMAN.replace("1250", "1.250"),
    "quoted commas": "\n".join(
        ",".join(f'"{cell}"' for cell in row.split(";")) for row in GERMAN.split("\n")[:-1]
    ),
    "tabs": POINTS.replace(",", "\t"),
    "Windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": POINTS.replace("\n", "\r"),
    "byte-order mark": POINTS.encode("utf-8-sig"),
    "UTF-16": POINTS.replace(",", "\t").encode("utf-16"),
    "empty rows": "\n" + POINTS.replace("\n", "\n,,,\n\n"),
    "title": "sep=,\nAngle study, 3 May\nmade by,hand,,\n" + POINTS,
    "units": POINTS.replace("\nA", "\n,deg,m/s,\nA"),
    "repeated header": POINTS.replace("\nB", "\nid,angle,tip speed,métal\nB"),
    "case and spaces": POINTS.replace("angle,tip speed", " ANGLE , Tip_Speed").replace(
        "acier", " Acier "
    ),
    "Fortran": "id angle tip_speed métal\nA 1.5 1250.25 acier ! hot\nB -2.25 980.5 étain # too\n",
    "trailing delimiters": POINTS.replace("\n", ",\n"),
    "simulator": "# v2.1\n# id angle tip_speed métal\n"
    " A  1.5D+00 1.25025E+03 acier\n# ok\n B\t-2.25  980.5 étain\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them_give_the_same_result(form, wing, here):
    pd.testing.assert_frame_equal(predicted(wing, FORMS[form]), predicted(wing, POINTS))


def test_columns_may_be_named_or_compressed_or_parquet(wing, here):
    expected = predicted(wing, POINTS)
    header, rows = POINTS.split("\n", 1)
    assert predicted(wing, rows, "--columns", header).equals(expected)
    (here / "p.csv.gz").write_bytes(gzip.compress(POINTS.encode()))
    expected.iloc[:, :4].to_parquet("p.parquet")
    for name in ("p.csv.gz", "p.parquet"):
        assert csgp("predict", wing, name, "-o", "out.parquet") == 0
        pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected)


def test_a_messy_table_fits_as_the_clean_one(runs, wing, here):
    text = runs.to_csv(sep=";", decimal=",").replace("\n", "\r\n")
    (here / "runs.csv").write_bytes(f"Wing;;\r\n\r\n{text}".encode("cp1252"))
    assert (
        csgp("fit", "runs.csv", "--outputs", "drag,l*", "--ignore", "RUN", "-o", "m.csgp", *QUICK)
        == 0
    )
    assert predicted("m.csgp", POINTS).equals(predicted(wing, POINTS))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            POINTS + "C,1.5,fast,acier\n",
            "points.csv, row 4, column 'tip speed': 'fast' is not a number",
        ),
        (POINTS + "C,inf,1,acier\n", "points.csv, row 4, column 'angle': .* is"),
        (POINTS + "\nC,1.5", "points.csv, row 5, column 'tip speed': the row ends"),
        (POINTS + "C,1,5,1000,acier\n", "points.csv, row 4, column 5: the row has 5 cells"),
        ('angle,tip speed,métal\n1,"1,250",acier\n', "row 2, column 'tip speed': .* --decimal"),
        ("angle;tip speed;métal\n1;1.250;acier\n", "row 2, column 'tip speed': .* --decimal"),
        (GERMAN + "C;1.5;1000;acier\n", "column 'angle': .* Use one mark throughout"),
        (
            POINTS.replace("angle", "angel"),
            "points.csv has no column 'angle'. It has 'id', 'angel'",
        ),
        (POINTS.replace("id", "angle"), "2 columns that could be 'angle'"),
        ("1.5 1000 acier\n2.5 1100 acier\n", "no header. Name its 3 columns by --columns"),
        ("", "points.csv is empty"),
        ("PK\x03\x04", "Save the table as CSV"),
        ("PAR1 and no more", "points.csv: .*arquet"),
    ],
    ids=range(13),
)
def test_a_bad_file_gets_one_line_and_leaves_the_old_output(
    content, words, wing, here, capsys, monkeypatch
):
    monkeypatch.setattr(predict, "_MOST_ROWS", 2)  # so that some rows have been written by then
    (here / "points.csv").write_text(content, encoding="utf-8")
    (here / "out.csv").write_text("old")
    assert csgp("predict", wing, "points.csv", "-o", "out.csv") == 1
    assert re.fullmatch(f"csgp: error: .*{words}.*\n", capsys.readouterr().err)
    assert sorted(one.name for one in here.iterdir()) == ["out.csv", "points.csv"]
    assert (here / "out.csv").read_text() == "old"


def test_no_input_is_overwritten(wing, here, capsys):
    (here / "points.csv").write_text(POINTS, encoding="utf-8")
    (here / "link.csv").symlink_to("points.csv")
    assert (
        csgp("predict", wing, "points.csv", "-o", "link.csv")
        == csgp("report", wing, "-o", wing)
        == 1
    )
    assert capsys.readouterr().err.count("would be overwritten") == 2


def test_text_stays_text_and_comes_back(wing, here):
    found = predicted(wing, f'id,angle,tip speed,métal,drag\n"@a,""b",1,999,{HOSTILE},-3\n')
    assert found.iloc[0, :5].tolist() == ["'@a,\"b", 1, 999, f"'{HOSTILE}", -3]
    assert found.columns[4] == "drag_given"
    assert predicted(wing, (here / "out.csv").read_bytes()).drag.equals(found.drag)


def test_it_works_in_a_pipe_that_is_closed_early(wing):
    command = (
        f"(echo angle,tip speed,métal; yes 1,1000,acier) | {sys.executable} -m sklearn_csgp "
        f"predict {wing} | head -2"
    )
    found = subprocess.run(command, shell=True, capture_output=True, timeout=120)
    assert_allclose(pd.read_csv(io.BytesIO(found.stdout)).drag, [2.01], atol=1e-3)
    assert found.stderr == b""


def test_fit_takes_options_validates_and_points_out_a_runs_number(runs, here, capsys):
    runs.drop(columns="lift").to_csv("runs.csv", index=False)
    options = ("--kernel", "matern(1.5)", "--warp", "false", "--degree", "1", "--inference", "map")
    assert csgp("fit", "runs.csv", "--outputs", "drag", "-o", "m.csgp", *options) == 0
    model, said = load("m.csgp"), capsys.readouterr()
    assert (type(model.kernel), model.kernel.nu, model.warp, model.degree) == (
        Matern,
        1.5,
        False,
        1,
    )
    assert "'run' looks like a run's number" in said.err
    assert re.search(r"5-fold.*\n.*RMSE.*\n  drag +36 +\S+ +0\.9\d+ +\d+%", said.out)


def test_a_row_of_totals_is_no_run(runs, here, capsys):
    (here / "runs.csv").write_text(runs.to_csv(index=False) + "Total,1,2,,3,4\n", encoding="utf-8")
    assert csgp("fit", "runs.csv", "--outputs", "drag", "--ignore", "run", "-o", "m.csgp") == 1
    assert "row 38, column 'run': 'Total' marks a summary" in capsys.readouterr().err


def test_text_as_the_output_gives_a_classifier(runs, here):
    runs[["angle"]].assign(result=np.where(runs.angle > 3, "stall", "fly")).to_csv(
        "runs.csv", index=False
    )
    assert csgp("fit", "runs.csv", "--outputs", "result", "-o", "m.csgp", "--inference", "map") == 0
    found = predicted("m.csgp", "angle\n-4,5\n11\n")
    assert (found.angle.tolist(), found["class"].tolist()) == ([-4.5, 11], ["fly", "stall"])
    assert_allclose(found.p_fly + found.p_stall, 1)
    assert csgp("report", "m.csgp", "-o", "r.html") == 0
    assert (here / "r.html").read_text(encoding="utf-8").count("<img") == 3


def test_the_report_needs_nothing_else_and_keeps_text_text(wing, here):
    assert csgp("report", wing, "-o", "r.html", "--outputs", "drag") == 0
    page = (here / "r.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)<", page) == [
        "Warnings",
        "Validation",
        "Sensitivities",
        "Slices",
        "The model",
    ]
    assert not re.search("<script|http:|https:|href", page)
    pictures = [base64.b64decode(one).decode() for one in re.findall('base64,(.*?)"', page)]
    assert len(pictures) == page.count("src=") == 3
    assert "=1+1 &lt;script&gt;" in pictures[2]


def test_suggest_follows_an_aim_within_bounds(wing, here):
    aim = (
        "--minimize",
        "drag",
        "--constraint",
        "lift=500:",
        "--bounds",
        "tip speed=1000:",
        "--bounds",
        "métal=étain",
    )
    assert csgp("suggest", wing, "-n", 3, "-o", "next.csv", *aim) == 0
    found = pd.read_csv("next.csv")
    assert (len(found), set(found["métal"])) == (3, {"étain"})
    assert_allclose(found.iloc[0, :2].astype(float), [5 * np.arcsin(0.5), 1000], rtol=0.1)


def test_export_writes_the_function(wing, here):
    assert csgp("export", wing, "-o", "wing.c", "--no-noise") == 0
    assert "the function, without noise" in (here / "wing.h").read_text(encoding="utf-8")
    assert "int wing_predict(" in (here / "wing.c").read_text(encoding="utf-8")


def test_a_late_row_cannot_change_the_decimal_mark(wing, here, capsys, monkeypatch):
    monkeypatch.setattr(predict, "_MOST_ROWS", 2)
    rows = "1\t1.250\tacier\n" * 4 + "1,5\t1.250\tacier\n"
    (here / "p.txt").write_text(f"angle\ttip speed\tmétal\n{rows}", encoding="utf-8")
    assert csgp("predict", wing, "p.txt", "-o", "out.csv") == 1
    assert "row 6, column 'angle'" in capsys.readouterr().err


def test_only_a_point_far_beyond_the_runs_warns(wing, here, capsys):
    predicted(wing, POINTS + "C,13,1850,acier\n")
    assert capsys.readouterr().err == ""
    assert predicted(wing, POINTS + "C,0.15-100,1.25,acier\n").angle[2] == 0.15e-100
    assert "row 4, column 'tip speed': it lies far beyond" in capsys.readouterr().err


def test_labels_keep_their_case_and_warnings_count_lines(here, capsys):
    x, gas = np.linspace(0, 1, 24), ["Co", "CO"] * 12
    table = pd.DataFrame({"x": x, "gas": gas, "y": np.sin(3 * x) + 10 * (np.array(gas) == "CO")})
    table.loc[5, "y"], table["form"] = np.nan, ["Thin", "thin", "thin"] + ["thick"] * 21
    table.loc[[1, 2, 9, 10], "form"] = "thin"
    (here / "runs.csv").write_text(f"A title\n{table.to_csv(index=False)}#0.5,Co,99,thin\n")
    assert csgp("fit", "runs.csv", "--outputs", "y", "-o", "m.csgp", *QUICK) == 0
    said = capsys.readouterr().err
    assert "failed runs: row 8." in said
    assert "row 3, column 'form': 'Thin' was taken for 'thin'" in said
    assert "row 27: it was taken for a comment" in said
    assert_allclose(
        predicted("m.csgp", "x,gas,form\n0.5,Co,thick\n0.5,CO,thick\n").y, [1, 11], atol=0.01
    )


@pytest.mark.parametrize("name", ["o.csv.gz", "o.csv.bz2", "o.csv.zst", "o.tsv"])
def test_the_outputs_name_chooses_its_form(name, wing, here, monkeypatch):
    monkeypatch.setattr(predict, "_MOST_ROWS", 1)
    expected = predicted(wing, POINTS)
    assert csgp("predict", wing, "points.csv", "-o", name) == 0
    assert not (here / name).read_bytes().startswith(b"id,")
    assert csgp("predict", wing, name, "-o", "again.csv") == 0
    assert_allclose(pd.read_csv("again.csv").drag_given, expected.drag)


def test_export_replaces_only_its_own_header(wing, here, capsys):
    assert csgp("export", wing, "-o", "wing.c") == csgp("export", wing, "-o", "wing.c") == 0
    (here / "mine.h").write_text("int mine;")
    assert csgp("export", wing, "-o", "mine.c") == 1
    assert "mine.h exists" in capsys.readouterr().err
    assert (here / "mine.h").read_text() == "int mine;"


@pytest.mark.parametrize(("limit", "warns"), [(-50, True), (2, False)])
def test_suggest_warns_of_a_constraint_out_of_reach(limit, warns, wing, here, capsys):
    aim = ("--maximize", "lift", "--constraint", f"drag=:{limit}")
    assert csgp("suggest", wing, *aim, "-o", "next.csv") == 0
    assert ("constraint on 'drag'" in capsys.readouterr().err) == warns


def test_suggest_follows_a_studys_own_aim_and_leaves_its_file(here, capsys):
    def simulator(x):
        return {"f": (x["a"] - 0.4) ** 2 + (x["b"] - 0.5) ** 2, "g": x["a"] + x["b"]}

    aim = {"minimize": "f", "constraints": {"g": (None, 0.5)}}
    quick = CompactGPRegressor(**NO_SEARCH)
    study = Study({"a": (0, 1), "b": (0, 1)}, **aim, estimator=quick, path="s.csgp", random_state=0)
    study.run(simulator, 12, verbose=0)
    saved = (here / "s.csgp").read_bytes()
    assert csgp("suggest", "s.csgp", "-o", "next.csv") == 0
    assert_allclose(pd.read_csv("next.csv")[["a", "b"]], [[0.2, 0.3]], atol=0.05)
    assert (here / "s.csgp").read_bytes() == saved
    assert "own seed" not in capsys.readouterr().err
    assert csgp("suggest", "s.csgp", "--random-state", "3", "-o", "next.csv") == 0
    assert "own seed" in capsys.readouterr().err
    assert csgp("suggest", "s.csgp", "--maximize", "g", "-o", "next.csv") == 0
    assert pd.read_csv("next.csv").sum(axis=1).item() > 1.5
    assert "replace all of the study's aim" in capsys.readouterr().err


@pytest.mark.parametrize("is_wild", [False, True])
def test_the_validation_does_not_score_a_wild_value(is_wild, here, capsys):
    table = pd.DataFrame(design(60, 2), columns=["a", "b"]).eval("y = sin(4 * a) + b")
    table.loc[7, "y"] += 80 * is_wild
    table.to_csv("runs.csv", index=False)
    assert csgp("fit", "runs.csv", "--outputs", "y", "-o", "y.csgp", "--inference", "map") == 0
    said = capsys.readouterr()
    _, count, _, explained, _ = said.out.splitlines()[-1].split()
    assert (int(count), float(explained) > 0.99) == (60 - is_wild, True)
    assert ("without scoring the 1 run" in said.out) == is_wild
