"""The stages that change a network. Each returns a new one."""
