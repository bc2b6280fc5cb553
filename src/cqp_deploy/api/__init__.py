"""The public functions. Import them from `cqp_deploy` itself.

The command line reads their signatures for its flags, and their docstrings' first paragraphs for
its help. Each argument needs a literal as its default.
"""
