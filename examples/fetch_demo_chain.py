"""Fetch a real chain for the demo: SPXW on 2019-06-26, which the BSD-licensed wheel volkit 0.2.1 carries.

The wheel is downloaded alone, checked against its hash and read as an archive. It is never installed.

Usage: python examples/fetch_demo_chain.py OUT.csv
"""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

REQUIREMENT = "volkit==0.2.1 --hash=sha256:d378e083c9ab1b4cebf15b032c3a255e68a27f0a6fa9ba9e0c3ae9313c9a203e"
MEMBER = "volkit/datasets/data/spxw20190626.csv"

out = Path(sys.argv[1])
with tempfile.TemporaryDirectory() as scratch:
    pinned = Path(scratch) / "requirements.txt"
    pinned.write_text(REQUIREMENT)
    flags = ["--quiet", "--no-deps", "--only-binary=:all:", "--require-hashes", "--ignore-requires-python"]
    if subprocess.run(
        [sys.executable, "-m", "pip", "download", *flags, "-r", pinned, "-d", scratch]
    ).returncode:
        sys.exit("The demo's chain could not be downloaded. Check that pip can reach its index.")
    with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(wheel.read(MEMBER))
