"""A throwaway cluster with a gateway, on loopback, for the scripts beside this one."""

import json
import random
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REPLICAS = 4


@dataclass
class Testbed:
    directory: Path
    client: str
    token: str
    replica_url: str
    gateway_url: str


def free_ports(count: int) -> int:
    """The first of `count` free ports, below those of outgoing connections."""
    for _ in range(100):
        base = random.randrange(10_240, 20_480, 64)
        try:
            with ExitStack() as held:
                for port in range(base, base + count):
                    held.enter_context(socket.create_server(("127.0.0.1", port)))
            return base
        except OSError:
            continue
    raise SystemExit("error: found no free ports")


@contextmanager
def running(command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def testbed(alea: Path) -> Iterator[Testbed]:
    """Its files are beside the binary, since the temporary directory may be in memory."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=alea.parent)))
        port, log = free_ports(3 * REPLICAS), directory / "cluster.log"
        files = directory / "cluster"
        client, token = str(files / "client.toml"), files / "http.token"
        local = [str(alea), "local", f"--dir={files}", f"--base-port={port}"]
        cluster = stack.enter_context(running([*local, f"--replicas={REPLICAS}"], log))
        status = [str(alea), "status", "--all", "--config", client]
        deadline = time.monotonic() + 60
        while subprocess.run(status, capture_output=True, check=False).returncode != 0:
            if cluster.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"error: the cluster did not start\n{log.read_text()}")
            time.sleep(0.1)
        serve = [str(alea), "gateway", "--config", client, "--listen=0", f"--token-file={token}"]
        log = directory / "gateway.log"
        gateway = stack.enter_context(running(serve, log))
        url = gateway.stdout.readline().decode().strip() if gateway.stdout else ""
        if not url:
            raise SystemExit(f"error: the gateway did not start\n{log.read_text()}")
        replica = f"http://127.0.0.1:{port + 2}"
        yield Testbed(directory, client, token.read_text().strip(), replica, url)


def log_length(alea: Path, bed: Testbed) -> int:
    status = subprocess.check_output([alea, "status", "--json", "--config", bed.client])
    return max(int(replica["position"]) for replica in json.loads(status)["replicas"])
