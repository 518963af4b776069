"""How well a calibrated twin predicts the real tritonserver."""
