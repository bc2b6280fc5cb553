import itertools
from types import SimpleNamespace

from cqp_deploy.support import progress


def test_without_a_terminal_a_long_job_logs_the_time_left_now_and_then(monkeypatch, caplog):
    clock = itertools.count(0, 20)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with caplog.at_level("INFO", "cqp_deploy"):
        assert list(progress.track("abcde", "Training")) == list("abcde")
    assert caplog.messages == [
        "Training: 40% done, about 60 s left",
        "Training: 80% done, about 20 s left",
    ]
