"""Fill the tables of reproduction.md from results/*.json, which `cqp-deploy reproduce` wrote."""

import re
import sys
from pathlib import Path

from cqp_deploy.studies.reproduce import Experiment

DOCS = Path(__file__).parent


def tables(match: re.Match[str]) -> str:
    result = Experiment.model_validate_json((DOCS / f"results/{match[1]}.json").read_bytes())
    return f"<!-- {match[1]} -->\n{result.markdown()}<!-- end -->"


page = DOCS / "reproduction.md"
text = re.sub(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", tables, page.read_text("utf-8"), flags=re.S)
if "--print" in sys.argv:
    print(text, end="")
else:
    page.write_text(text, "utf-8")
