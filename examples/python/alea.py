"""Submits lines in bulk to an Alea gateway or replica, or follows its log.

export ALEA_URL=http://127.0.0.1:7399 ALEA_TOKEN=$(cat demo/http.token)
python3 alea.py submit < orders.txt
python3 alea.py follow position.txt
"""

import argparse
import io
import os
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from urllib.parse import urlsplit

# Even as lines of one character, this much fits in a batch.
BATCH_BYTES = 384 << 10
# Larger buffers are mapped afresh for each read, which costs more than it saves.
READ_BYTES = 120 << 10


def connect() -> HTTPConnection:
    url = urlsplit(os.environ.get("ALEA_URL", "http://127.0.0.1:7399"))
    kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
    return kind(url.netloc, timeout=60)


def ask(
    server: HTTPConnection, path: str, headers: dict[str, str], body: bytes | None
) -> HTTPResponse:
    """Exits if the server refuses for good, and raises OSError if it may yet agree."""
    token = {"Authorization": "Bearer " + os.environ.get("ALEA_TOKEN", "").strip()}
    server.request("GET" if body is None else "POST", path, body, headers | token)
    response = server.getresponse()
    if response.status == 200:
        return response
    problem = f"{response.status} {response.read().decode().strip()}"
    raise OSError(problem) if response.status in (408, 429, 503) else SystemExit(problem)


def pause(server: HTTPConnection, cause: Exception) -> None:
    print(f"trying again: {cause}", file=sys.stderr)
    server.close()
    time.sleep(1)


def submit(server: HTTPConnection, lines: bytes) -> None:
    """Orders the lines at consecutive positions. The key makes repeating safe."""
    headers = {"Content-Type": "text/plain", "Idempotency-Key": str(uuid.uuid4())}
    while True:
        try:
            sys.stdout.buffer.write(ask(server, "/v1/batch", headers, lines).read())
            return
        except (OSError, HTTPException) as cause:
            pause(server, cause)


def submit_input(connections: int) -> None:
    """Each connection has one batch under way, so only one keeps the input's order."""
    lock, ended = threading.Lock(), threading.Event()

    def work(_: int) -> None:
        server, source = connect(), sys.stdin.buffer
        try:
            while not ended.is_set():
                with lock:
                    lines = source.read(BATCH_BYTES) + source.readline()
                if not lines:
                    return
                if lines.strip(b"\r\n"):
                    submit(server, lines)
        finally:
            ended.set()

    with ThreadPoolExecutor(connections) as pool:
        list(pool.map(work, range(connections)))


def follow(position: int, end: int) -> Iterator[list[bytes]]:
    """Yields the transactions from `position` to `end` as lines, as they come."""
    server = connect()
    while position < end:
        try:
            path = f"/v1/log?follow=true&from={position}&limit={end - position}"
            stream, rest = ask(server, path, {"Accept": "application/x-lines"}, None), b""
            while more := stream.read1(READ_BYTES):
                lines = io.BytesIO(rest + more).readlines()
                rest = b"" if lines[-1].endswith(b"\n") else lines.pop()
                position += len(lines)
                yield lines
        except (OSError, HTTPException) as cause:
            pause(server, cause)


def print_log(state: str, end: int) -> None:
    """The position is saved after printing, so a crash may repeat lines but loses none."""
    with open(os.open(state, os.O_RDWR | os.O_CREAT, 0o644), "r+b", 0) as saved:
        position = int(saved.read() or 0)
        for lines in follow(position, end):
            sys.stdout.buffer.write(b"".join(lines))
            sys.stdout.buffer.flush()
            position += len(lines)
            saved.seek(0)
            saved.write(b"%20d\n" % position)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Submit to Alea, or follow its log.")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("submit").add_argument("connections", type=int, nargs="?", default=1)
    following = commands.add_parser("follow")
    following.add_argument("state", help="the file that keeps the next position")
    following.add_argument("end", type=int, nargs="?", default=2**63 - 1)
    arguments = parser.parse_args()
    if arguments.command == "submit":
        submit_input(arguments.connections)
    else:
        print_log(arguments.state, arguments.end)
