"""CSV output."""

import csv
import io
from collections.abc import Mapping, Sequence

from cqp_deploy.support.text import spreadsheet_cell


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    content = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(content, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: spreadsheet_cell(value) for key, value in row.items()} for row in rows)
    return content.getvalue()
