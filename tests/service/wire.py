"""Requests and replies as bytes on a socket."""

import json
import re
import socket
import time

import pytest

from tests.service.configs import banner_request

BODIES = {"/v1/bid": b'{"campaign": "spring"}', "/openrtb2/default": json.dumps(banner_request()).encode()}
on_both_routes = pytest.mark.parametrize("path", BODIES)


def raw(path, content, *headers):
    head = [f"POST {path} HTTP/1.1", "Host: bidder.example", f"Content-Length: {len(content)}", *headers]
    return "\r\n".join([*head, "", ""]).encode() + content


def exchange_bytes(service, *writes, replies=1):
    with socket.create_connection(("127.0.0.1", service.port), 60) as peer:
        for data in writes:
            peer.sendall(data)
            time.sleep(0.01 * (len(writes) > 1))
        received = b""
        while received.count(b"\r\n\r\n") < replies and (more := peer.recv(1 << 20)):
            received += more
        return received


def statuses(received):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d+)", received)]
