"""The command line. It parses and prints; `cqp_deploy.api` does the work."""

from cqp_deploy.cli.app import main

__all__ = ["main"]
