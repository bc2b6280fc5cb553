"""The base of every result that is shown to users or stored as JSON."""

from pydantic import BaseModel, ConfigDict, ValidationError


class Record(BaseModel):
    """A frozen result. Its field names are the keys of its JSON form."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def describe_problems(error: ValidationError) -> str:
    """One line that names the first few keys at fault."""
    problems = [
        f"{'.'.join(map(str, problem['loc'])) or 'top level'}: {problem['msg']}"
        for problem in error.errors()
    ]
    more = f"; and {len(problems) - 5} more" if len(problems) > 5 else ""
    return "; ".join(problems[:5]) + more
