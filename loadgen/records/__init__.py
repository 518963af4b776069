"""What happened to each request of a trace, and the figures and verdict that follow from it. No files."""
