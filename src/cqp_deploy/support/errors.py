"""Errors for users. Each names its cause and a remedy, and carries the command's exit code."""


class CqpError(Exception):
    """Base class of every error that cqp-deploy raises on purpose."""

    exit_code = 2

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}"


class CheckError(CqpError):
    """The input is sound, but the network fails a check: it does not fit, say."""

    exit_code = 1


class InputError(CqpError):
    """A file, an argument or an array cannot be used."""


class SetupError(CqpError):
    """The machine is at fault: no Lava, no network, a full disk."""

    exit_code = 3
