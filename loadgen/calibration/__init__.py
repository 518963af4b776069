"""Measures a real server, or reads its records, and writes a model repository that behaves like it."""
