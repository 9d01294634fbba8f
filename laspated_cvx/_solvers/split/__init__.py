"""The primal-dual method: operators as runs, the problem split in two sides, and its steps."""
