import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from builders import random_network

import cqp_deploy
from cqp_deploy import InputError
from cqp_deploy.ir.storage import save_network
from cqp_deploy.ir.surgery import with_layer
from cqp_deploy.reporting.figures import report_figures
from cqp_deploy.reporting.tabular import csv_text

NAME = '<script>alert(1)</script>[bold red]$\\x{$"\x1b[2J'


@pytest.fixture(scope="module")
def folder(trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    save_network(with_layer(trained, 0, replace(trained.layers[0], name=NAME)), folder / "model")
    cqp_deploy.run(folder / "model", sparsity=0, out=folder)
    return folder


def test_the_page_has_its_sections_in_order_and_refers_to_nothing_outside(folder):
    page = (folder / "report.html").read_text()
    assert re.findall(r'<section id="(\w+)"', page) == [
        *(
            "verdict",
            "stages",
            "graph",
            "inputs",
            "weights",
            "cores",
            "spikes",
            "energy",
            "profiles",
            "notes",
            "record",
        )
    ]
    assert set(re.findall(r'(?:src|href)="(\w*)', page)) == {"data"}
    assert "nothing here has run on a chip" in page


def test_the_page_is_rebuilt_from_the_json_alone(folder, tmp_path):
    shutil.copy(folder / "report.json", tmp_path)
    cqp_deploy.report(tmp_path)
    assert (tmp_path / "report.html").read_bytes() == (folder / "report.html").read_bytes()
    (tmp_path / "report.json").write_text(json.dumps({"format_version": 1, "passed": True}))
    with pytest.raises(InputError, match="damaged"):
        cqp_deploy.report(tmp_path)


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


def test_names_stay_text_on_the_page_in_the_terminal_and_in_csv(folder, cli):
    page, shown = (folder / "report.html").read_text(), cli("report", folder).stdout
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert "[bold red]" in shown
    assert "\x1b" not in shown
    assert csv_text([{"name": "=1+1", "value": -2}]) == "name,value\n'=1+1,-2\n"


def test_a_network_of_one_step_and_flat_input_has_a_report(tmp_path):
    save_network(random_network(steps=1), tmp_path / "model")
    assert cqp_deploy.run(tmp_path / "model", out=tmp_path).truncation.divergence == []
    assert "12 of 12 inputs are kept" in (tmp_path / "report.html").read_text()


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
