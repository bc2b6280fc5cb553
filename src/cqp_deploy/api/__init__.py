"""The public functions. Import them from `cqp_deploy` itself."""
