"""What will it cost: operations are counted, then priced by a profile."""
