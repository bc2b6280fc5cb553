"""Events in Python's objects."""

from cqp_deploy.data.event_sources import holds_events, read_tonic

__all__ = ["holds_events", "read_tonic"]
