import socket

import httpx

from prema.testing import ServerProcess


def policy(server):
    return httpx.get(f"{server.url}/v2/npu/config", trust_env=False).json()["policy"]


def test_settings_are_inherited_but_ports_and_addresses_are_not(monkeypatch):
    monkeypatch.setenv("PREMA_POLICY", "hpf")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for kind in ("HTTP", "GRPC", "METRICS"):
            monkeypatch.setenv(f"PREMA_{kind}_ADDRESS", "127.0.0.2")
            monkeypatch.setenv(f"PREMA_{kind}_PORT", str(taken.getsockname()[1]))
        with ServerProcess() as server:
            assert policy(server) == "hpf"
            assert all("127.0.0.1:" in each for each in (server.url, server.grpc_address, server.metrics_url))


def test_no_setting_is_inherited_on_request(monkeypatch):
    monkeypatch.setenv("PREMA_POLICY", "hpf")
    monkeypatch.setenv("PREMA_MODEL_REPOSITORY", "absent")
    with ServerProcess(inherit_settings=False) as server:
        assert policy(server) == "prema"
