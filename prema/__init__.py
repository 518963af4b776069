"""The `prema` command and the pytest fixtures, on top of the simulator, the load generator and the server."""
