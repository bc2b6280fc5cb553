"""The public functions. Import them from `cqp_deploy` itself.

The command line reads their signatures for its flags. Each argument needs a literal as its default.
"""
