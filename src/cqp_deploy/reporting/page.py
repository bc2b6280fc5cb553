"""The report as one HTML file that needs no network and runs no script."""

import base64
from pathlib import Path

import jinja2

from cqp_deploy.reporting.canvas import png
from cqp_deploy.reporting.document import Fact, Grid, Section
from cqp_deploy.reporting.figures import frontier, report_figures
from cqp_deploy.reporting.report_views import report_sections, subject_facts
from cqp_deploy.reporting.results import REPORT_JSON, REPORT_VERSION, Report
from cqp_deploy.reporting.tabular import csv_text
from cqp_deploy.reporting.terms import TERMS
from cqp_deploy.support.limits import MAX_TEXT_BYTES, check_file, read_versioned

REPORT_HTML = "report.html"
FRONTIER_CSV, FRONTIER_PNG = "frontier.csv", "frontier.png"


def report_files(report: Report) -> dict[str, bytes]:
    files = {
        REPORT_JSON: report.model_dump_json(indent=1).encode(),
        REPORT_HTML: render_page(report).encode(),
    }
    if found := report.optimization:
        files[FRONTIER_CSV] = csv_text([point.model_dump() for point in found.frontier]).encode()
        files[FRONTIER_PNG] = png(frontier(found))
    return files


def render_page(report: Report) -> str:
    sections = report_sections(report)
    sections["record"].parts.append(
        [Fact(name, digest) for name, digest in report.provenance.sha256.items()]
    )
    sections["terms"] = Section("Terms", [[Fact(*term) for term in TERMS.items()]])
    figures = {
        key: [(base64.b64encode(png(figure)).decode(), caption) for figure, caption in drawn]
        for key, drawn in report_figures(report).items()
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests |= {
        "grid": lambda part: isinstance(part, Grid),
        "facts": lambda part: isinstance(part, list),
    }
    return environment.get_template("report.html.j2").render(
        report=report, subject=subject_facts(report), sections=sections, figures=figures
    )


def load_report(path: Path) -> Report:
    check_file(path, MAX_TEXT_BYTES, "report")
    return read_versioned(path, Report, REPORT_VERSION)
