import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from builders import SEED, random_network
from sklearn.metrics import confusion_matrix, precision_recall_fscore_support

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.reporting.document import csv_text
from cqp_deploy.reporting.figures import report_figures
from cqp_deploy.reporting.tables import classes_section

NAME = '<script>alert(1)</script>[bold red]$\\x{$"\x1b[2J'


@pytest.fixture(scope="module")
def folder(trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    save_network(with_layer(trained, 0, replace(trained.layers[0], name=NAME)), folder / "model")
    cqp_deploy.run(folder / "model", sparsity=0, out=folder)
    return folder


@pytest.mark.slow
def test_the_page_has_its_sections_in_order_and_refers_to_nothing_outside(folder):
    page = (folder / "report.html").read_text()
    assert re.findall(r'<section id="(\w+)"', page) == [
        *("verdict", "stages", "notes", "losses", "classes", "graph", "inputs", "energy"),
        *("profiles", "weights", "cores", "spikes", "record", "terms"),
    ]
    assert set(re.findall(r'(?:src|href)="(#|\w*)', page)) == {"data", "#"}
    assert "nothing here has run on a chip" in page


@pytest.mark.slow
def test_the_page_is_rebuilt_from_the_json_alone(folder, tmp_path):
    shutil.copy(folder / "report.json", tmp_path)
    cqp_deploy.report(tmp_path)
    assert (tmp_path / "report.html").read_bytes() == (folder / "report.html").read_bytes()
    (tmp_path / "report.json").write_text(json.dumps({"format_version": 1, "passed": True}))
    with pytest.raises(InputError, match="damaged"):
        cqp_deploy.report(tmp_path)


@pytest.mark.slow
def test_every_axis_has_a_label_with_a_unit(folder):
    figures = [
        figure
        for drawn in report_figures(cqp_deploy.report(folder)).values()
        for figure, _ in drawn
    ]
    labels = [
        label
        for figure in figures
        if figure.axes[0].axison
        for label in (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel())
    ]
    assert len(figures) > 15
    assert all(re.fullmatch(r".+ \(.+\)", label) for label in labels)


@pytest.mark.slow
def test_names_stay_text_on_the_page_in_the_terminal_and_in_csv(folder, cli):
    page, shown = (folder / "report.html").read_text(), cli("report", folder, "--verbose").stdout
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "[bold red]" in shown
    assert "\x1b" not in shown
    assert csv_text([{"name": "=1+1", "value": -2}]) == "name,value\n'=1+1,-2\n"


@pytest.mark.slow
def test_a_network_of_one_step_and_flat_input_has_a_report(tmp_path):
    save_network(random_network(steps=1), tmp_path / "model")
    assert cqp_deploy.run(tmp_path / "model", out=tmp_path).truncation.divergence == []
    page = (tmp_path / "report.html").read_text()
    assert "12 of 12 inputs are kept" in page
    assert "kept, in blue" not in page


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on PATH")
def test_the_page_opens_in_chromium_with_no_console_message(folder, tmp_path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--enable-logging=stderr",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
        (folder / "report.html").as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "Verdict" in done.stdout
    assert "CONSOLE" not in done.stderr  # the page's policy turns any request into a console error


@pytest.mark.slow
def test_the_page_names_its_model_and_data_before_the_verdict(folder):
    top = (folder / "report.html").read_text().split("<h1>")[1].split("Verdict")[0]
    assert str(folder / "model") in top
    assert "digits, 360 test samples" in top


@pytest.mark.slow
def test_the_confusion_matrix_holds_lavas_answers(folder, digits):
    report = cqp_deploy.report(folder)
    answers = cqp_deploy.predict(report, data=digits.test.inputs).predictions
    assert report.verify.confusion == confusion_matrix(digits.test.labels, answers).tolist()
    rows = classes_section(report.verify.confusion, report.class_names).parts[0].rows
    scores = precision_recall_fscore_support(digits.test.labels, answers, zero_division=0)
    assert [row[3:] for row in rows] == [
        [f"{r:.1%}", f"{p:.1%}"] for p, r in zip(*scores[:2], strict=True)
    ]


@pytest.mark.slow
def test_the_terminal_is_short_and_ends_with_the_verdict(folder, cli):
    usual, verbose, quiet = (cli("report", folder, *flag) for flag in ([], ["-v"], ["--quiet"]))
    assert (quiet.stderr, quiet.stdout.split()[0]) == ("", "Verdict")
    assert usual.stdout.endswith(quiet.stdout)
    assert verbose.stdout.endswith(quiet.stdout)
    assert len(usual.stdout.splitlines()) < 50 < len(verbose.stdout.splitlines())
    assert re.fullmatch(r" *Result +passed(, with \d warnings?)?", quiet.stdout.splitlines()[-2])


@pytest.mark.slow
def test_a_run_on_few_samples_says_so_and_lists_kept_inputs_by_name(tmp_path):
    rows = [f"{n % 7 / 7},{n // 100 + n % 3 / 9},{'ab'[n // 100]}" for n in range(200)]
    (tmp_path / "data.csv").write_text("\n".join(["Noise,<Signal>,label", *rows]))
    report = cqp_deploy.run(
        data=tmp_path / "data.csv", hidden=[8], sparsity=0.5, samples=24, seed=SEED, out=tmp_path
    )
    page = (tmp_path / "report.html").read_text()
    assert (report.verify.samples, report.provenance.test_samples) == (24, 40)
    assert all(map(sum, report.verify.confusion))
    assert "on 24 samples; on all" in page
    assert [stage.samples for stage in report.stages[-2:]] == [40, 24]
    assert (">quantized<" in page, ">lava<" in page) == (True, False)  # a column has one count
    assert "kept, in blue" in page
    assert "50% of the inputs, as asked. That took the test score from" in page
    kept, pruned = (
        ("Noise", "&lt;Signal&gt;")[n] for n in (*report.inputs.kept, 1 - report.inputs.kept[0])
    )
    assert f"<dt>Kept</dt><dd>{kept}</dd>" in page
    assert f"<dt>Pruned</dt><dd>{pruned}</dd>" in page
