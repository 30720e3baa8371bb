"""Runs schemathesis against openapi.json, at a replica and at a gateway of a fresh cluster.

Further arguments go to `schemathesis run`.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from testbed import ROOT, testbed

HERE = Path(__file__).resolve().parent
# A stream that has nothing more to send is read for as long as the timeout.
FLAGS = ["--checks=all", "--request-timeout=3"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--alea", type=Path, default=ROOT / "target/debug/alea")
    options, more = parser.parse_known_args()
    if not options.alea.is_file():
        parser.error(f"{options.alea} is missing; run cargo build")
    with testbed(options.alea.resolve()) as bed:
        seed = [options.alea, "submit", "--config", bed.client]
        subprocess.run(seed, input=b"text\n\xff\n" * 100, check=True)
        program = Path(sys.executable).with_name("schemathesis")
        os.environ["SCHEMATHESIS_HOOKS"] = str(HERE / "frames.py")
        failures = 0
        for url in (bed.replica_url, bed.gateway_url):
            command = [
                str(program),
                f"--config-file={HERE / 'schemathesis.toml'}",
                "run",
                str(HERE / "openapi.json"),
                f"--url={url}",
                *FLAGS,
                *more,
            ]
            command += ["--header", f"Authorization: Bearer {bed.token}"]
            failures += subprocess.run(command, cwd=bed.directory, check=False).returncode != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
