"""Where accuracy went: what each decision costs with all else left exact, and what mends it."""
