"""Clients that do what a library's would not: stall, hang up, or leave a reply unread."""

import json
import socket
from http.client import HTTPResponse

import grpc
from tritonclient.grpc import service_pb2, service_pb2_grpc

from tests.app.serving import INPUTS


def connect(http, sent=b""):
    connection = socket.create_connection((http.base_url.host, http.base_url.port), timeout=20)
    connection.sendall(sent)
    return connection


def head(size_bytes, path="/v2/models/m/infer"):
    return f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Length: {size_bytes}\r\n\r\n".encode()


def start(http, model, inputs=INPUTS, **parameters):
    body = json.dumps({"inputs": inputs, "parameters": parameters}).encode()
    return connect(http, head(len(body), f"/v2/models/{model}/infer") + body)


def reply(connection):
    with connection, HTTPResponse(connection) as response:
        response.begin()
        return response.status, json.loads(response.read())


def channel(http, *options):
    """It has a connection of its own, and takes replies of any size."""
    own = [
        ("grpc.enable_http_proxy", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.max_receive_message_length", -1),
    ]
    return grpc.insecure_channel(http.server.grpc_address, [*own, *options])


def start_grpc(open_channel, model, contents=bytes(16)):
    inputs = [{"name": "IN", "datatype": "FP32", "shape": [1, 4]}]
    message = service_pb2.ModelInferRequest(model_name=model, inputs=inputs, raw_input_contents=[contents])
    return service_pb2_grpc.GRPCInferenceServiceStub(open_channel).ModelInfer.future(message, timeout=20)
