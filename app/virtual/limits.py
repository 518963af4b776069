"""Bounds on virtual-clock runs. docs/limits.md lists them for users."""

MAX_RUNS = 8
EXPIRY_S = 300
MAX_CHUNK_ROWS = 5_000
MAX_CHUNK_BYTES = 2 * 2**20
MAX_HELD_REQUESTS = 500_000  # accepted by one run, and not yet handed back
PAGE_ROWS = 5_000
KEPT_ANSWER_BYTES = 16 * 2**20  # of one run's latest answers, compressed
