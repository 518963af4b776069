"""Readers of the files that a server or perf_analyzer leaves, for `loadgen.calibration.files`."""
