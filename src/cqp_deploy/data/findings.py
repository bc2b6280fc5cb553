"""What a reader met in its samples, gathered into one note or warning for each kind."""

from dataclasses import dataclass, field

from cqp_deploy.support.notes import Note


@dataclass
class Findings:
    """Of `total` samples. Each kind is told with the facts of the first sample that had it."""

    total: int
    _found: dict[tuple[str, bool], dict[str, Note]] = field(default_factory=dict)

    def add(self, sample: str, finding: Note, is_doubt: bool = True) -> None:
        self._found.setdefault((finding.kind, is_doubt), {}).setdefault(sample, finding)

    @property
    def notes(self) -> list[Note]:
        return [_told(each, self.total) for (_, doubt), each in self._found.items() if not doubt]

    @property
    def doubts(self) -> list[Note]:
        return [_told(each, self.total) for (_, doubt), each in self._found.items() if doubt]


def _told(samples: dict[str, Note], total: int) -> Note:
    (first, finding), more = next(iter(samples.items())), len(samples) - 1
    others = Note("more_samples", more=more, total=total) if more else ""
    return Note("in_samples", first=first, others=others, finding=finding)
