"""The loads. The held-out ones were written down before any result was seen, and must never be tuned to."""

from loadgen.calibration.check_load import Load

_SECONDS = 16

DEVELOPMENT = (
    Load("single 75%", {"single": 1}, 0.75, 1, _SECONDS),
    Load("pool 75%", {"pool": 1}, 0.75, 2, _SECONDS),
    Load("noisy 60%", {"noisy": 1}, 0.6, 3, _SECONDS),
    Load("batched 75%", {"batched": 1}, 0.75, 4, _SECONDS),
    Load("delayed 65%", {"delayed": 1}, 0.65, 5, _SECONDS),
    Load("ranked 70%", {"ranked": 1}, 0.7, 6, _SECONDS),
    Load("limited 75%, bursts", {"limited": 1}, 0.75, 7, _SECONDS, burstiness=1.5),
    Load("onnx 65%", {"onnx": 1}, 0.65, 8, _SECONDS),
    Load("ensemble 65%", {"pipeline": 1, "single": 1}, 0.65, 9, _SECONDS),
)

HELD_OUT = (
    Load("mix 30%", {"single": 2, "noisy": 3, "delayed": 3}, 0.3, 101, _SECONDS),
    Load("single 85%", {"single": 1}, 0.85, 102, _SECONDS),
    Load("pool 60%, bursts", {"pool": 1}, 0.6, 103, _SECONDS, burstiness=2),
    Load("noisy 70%", {"noisy": 1}, 0.7, 104, _SECONDS),
    Load("batched 80%", {"batched": 1}, 0.8, 105, _SECONDS),
    Load("delayed 50%, bursts", {"delayed": 1}, 0.5, 106, _SECONDS, burstiness=2),
    Load("ranked 65%", {"ranked": 1}, 0.65, 107, _SECONDS),
    Load("limited 85%, bursts", {"limited": 1}, 0.85, 108, _SECONDS, burstiness=2),
    Load("onnx 55%", {"onnx": 1}, 0.55, 109, _SECONDS),
    Load("ensemble 75%", {"pipeline": 2, "single": 1}, 0.75, 110, _SECONDS),
)
