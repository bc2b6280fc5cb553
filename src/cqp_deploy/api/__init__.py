"""The public functions. Import them from `cqp_deploy` itself.

The command line reads their signatures for its flags, and `--help` must not wait for PyTorch. So
each function imports the rest of the package only when it is called.
"""
