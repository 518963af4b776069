"""Processes for work that would hold up other replies. A thread will not do: the parsers hold the GIL."""
