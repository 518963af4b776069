"""The inference server: Triton's protocol in front of the simulated NPU.

It is installed as `prema_server`, because most FastAPI projects have an `app` of their own. Its modules
therefore import each other by relative names.
"""
