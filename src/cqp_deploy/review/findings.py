"""What stands in a verdict beside the scores."""

from cqp_deploy.support.record import Record


class Concern(Record):
    """`text` gives the likely cause and the flag that mends it. With `fails`, the bundle does not pass."""

    text: str
    fails: bool = False


class Fidelity(Record):
    """The original's score and ours on the test samples, as accuracies or R²; None without labels.

    `agreement` is the share of equal decisions, or R² of our values against the original's. A file
    cannot be run, so for one `compared` is false and only `ours` is set.
    """

    compared: bool
    original: float | None
    ours: float | None
    agreement: float | None
    samples: int
    regression: bool
    readout: str
