"""The virtual clock: runs that each have an engine and a process of their own."""
