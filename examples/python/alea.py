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
# The server refuses a longer body, so the end of a longer line is not worth waiting for.
BODY_BYTES = 1 << 20
# Larger buffers are mapped afresh for each read, which costs more than it saves.
READ_BYTES = 120 << 10
# How long a line waits for others to share its batch.
LINGER_SECONDS = 0.01
# A key is remembered for 10 minutes. A repeat must begin, and end, within those.
REPEAT_SECONDS = 8 * 60
# A proxy gives 502 and 504 while the server is away.
TEMPORARY = (408, 429, 502, 503, 504)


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
    problem = f"{response.status} {response.read().decode(errors='replace').strip()}"
    raise OSError(problem) if response.status in TEMPORARY else SystemExit(problem)


def pause(server: HTTPConnection, cause: object) -> None:
    print(f"trying again: {cause}", file=sys.stderr)
    server.close()
    time.sleep(1)


def submit(server: HTTPConnection, lines: bytes) -> None:
    """Orders the lines at consecutive positions. The key makes repeating safe."""
    headers = {"Content-Type": "text/plain", "Idempotency-Key": str(uuid.uuid4())}
    deadline = time.time() + REPEAT_SECONDS
    while time.time() < deadline:
        try:
            answer = ask(server, "/v1/batch", headers, lines).read()
        except (OSError, HTTPException) as cause:
            pause(server, cause)
        else:
            sys.stdout.buffer.write(answer)
            sys.stdout.buffer.flush()
            return
    raise SystemExit("gave up on a batch that may be ordered; check the log before resending")


class Input:
    """Standard input, read ahead so that a batch holds all the whole lines that have come."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.is_ended = False
        self.failure: OSError | None = None
        self.changed = threading.Condition()
        threading.Thread(target=self.read, daemon=True).start()

    def read(self) -> None:
        try:
            while more := os.read(0, BATCH_BYTES):
                with self.changed:
                    self.data += more
                    self.changed.notify_all()
                    self.changed.wait_for(lambda: len(self.data) <= BODY_BYTES)
        except OSError as cause:
            self.failure = cause
        with self.changed:
            self.is_ended = True
            self.changed.notify_all()

    def batch_end(self) -> int:
        """Where the next batch ends, or 0 if no line is whole yet."""
        if self.is_ended and len(self.data) <= BATCH_BYTES:
            return len(self.data)
        end = self.data.rfind(b"\n", 0, BATCH_BYTES) + 1 or self.data.find(b"\n") + 1
        return end or (len(self.data) if self.is_ended or len(self.data) > BODY_BYTES else 0)

    def take(self) -> bytes | None:
        """The next batch, which is empty if no line comes soon. None at the end."""
        with self.changed:
            self.changed.wait_for(lambda: self.is_ended or self.batch_end(), 0.5)
            self.changed.wait_for(
                lambda: self.is_ended or len(self.data) >= BATCH_BYTES, LINGER_SECONDS
            )
            if self.failure:
                raise SystemExit(f"cannot read the input: {self.failure}")
            batch = bytes(self.data[: self.batch_end()])
            del self.data[: len(batch)]
            self.changed.notify_all()
            return batch if batch or not self.is_ended else None


def submit_input(connections: int) -> None:
    """Each connection has one batch under way, so only one keeps the input's order."""
    source, failed = Input(), threading.Event()

    def work(_: int) -> None:
        server = connect()
        try:
            while not failed.is_set() and (lines := source.take()) is not None:
                if lines.strip(b"\r\n"):
                    submit(server, lines)
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(connections) as pool:
        try:
            list(pool.map(work, range(connections)))
        finally:
            failed.set()


def follow(position: int | None, end: int) -> Iterator[tuple[list[bytes], int]]:
    """Yields the lines from `position`, or else the oldest, to `end`, and the position after."""
    server = connect()
    while position is None or position < end:
        try:
            path = f"/v1/log?follow=true&from={'oldest' if position is None else position}"
            stream, rest = ask(server, path, {"Accept": "application/x-lines"}, None), b""
            position = int(stream.headers["Alea-Position"])
            yield [], position
            while position < end and (more := stream.read1(READ_BYTES)):
                lines = io.BytesIO(rest + more).readlines()
                rest = b"" if lines[-1].endswith(b"\n") else lines.pop()
                del lines[end - position :]
                position += len(lines)
                yield lines, position
            if position < end:
                pause(server, "the stream was cut")
        except (OSError, HTTPException) as cause:
            pause(server, cause)


def print_log(state: str, end: int) -> None:
    """The position is saved after printing, so a crash may repeat lines but loses none."""
    with open(os.open(state, os.O_RDWR | os.O_CREAT, 0o644), "r+b", 0) as saved:
        start = saved.read().strip()
        for lines, position in follow(int(start) if start else None, end):
            sys.stdout.buffer.write(b"".join(lines))
            sys.stdout.buffer.flush()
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
