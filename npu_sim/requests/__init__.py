"""What goes into the engine and what comes out: requests, their priorities and draws, jobs and results."""
