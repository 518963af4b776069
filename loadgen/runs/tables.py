"""The number formats of a run's tables, under the name that the benchmarks import."""

from loadgen.records.tables import figure, percent

__all__ = ["figure", "percent"]
