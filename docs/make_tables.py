"""Fill the tables of reproduction.md from results/*.json, which `cqp-deploy reproduce` wrote."""

import re
import sys
from pathlib import Path

from cqp_deploy.experiments.reproduce import Experiment

DOCS = Path(__file__).parent


def tables(match: re.Match[str]) -> str:
    path, content = DOCS / f"results/{match[1]}.json", "Not yet measured at full size.\n"
    if path.exists():
        content = Experiment.model_validate_json(path.read_bytes()).markdown()
    return f"<!-- {match[1]} -->\n{content}<!-- end -->"


page = DOCS / "reproduction.md"
text = re.sub(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", tables, page.read_text("utf-8"), flags=re.S)
if "--print" in sys.argv:
    print(text, end="")
else:
    page.write_text(text, "utf-8")
