"""Sources in a distant store, which is rclone's S3 server behind a proxy that slows it."""

import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from .data import BIG, Data
from .process import PROJECT, VENV, Subject, Usage, Word, mounted, timed, warm
from .report import Report, peak, seconds

#: Gives the requests and bytes since it was last called.
Meter = Callable[[], tuple[int, int]]


@contextmanager
def _store(bucket: Path) -> Iterator[Meter]:
    """Serves a folder as the bucket of its name, and points the environment at it."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    # Its ETags would be MD5s, computed for each request.
    serve = f"serve s3 -q --config= --read-only --etag-hash= --auth-key=key,secret --addr=127.0.0.1:{port}"
    server = subprocess.Popen(
        [VENV / "rclone", *serve.split(), bucket.parent], stderr=subprocess.DEVNULL
    )
    program = PROJECT / "target/release/examples/proxy"
    proxy = subprocess.Popen(
        [program, str(port)], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    assert proxy.stdin and proxy.stdout
    questions, answers = proxy.stdin, proxy.stdout

    def meter() -> tuple[int, int]:
        print(file=questions, flush=True)
        requests, size = map(int, answers.readline().split())
        return requests, size

    endpoint = f"http://127.0.0.1:{int(answers.readline())}"
    os.environ.update(
        AWS_ACCESS_KEY_ID="key", AWS_SECRET_ACCESS_KEY="secret", AWS_ENDPOINT_URL=endpoint
    )
    os.environ.update(RCLONE_S3_ENDPOINT=endpoint, RCLONE_S3_PROVIDER="Other", RCLONE_CONFIG="")
    os.environ.update(RCLONE_S3_ACCESS_KEY_ID="key", RCLONE_S3_SECRET_ACCESS_KEY="secret")
    try:
        while server.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        yield meter
    finally:
        for process in (proxy, server):
            process.kill()
            process.wait()


def measure(data: Data, report: Report) -> None:
    small, large = data.axf(data.files(300, 100_000)), data.axf(data.files(1, BIG // 2))
    bucket, copy = data.folder.name, data.folder / "copy"
    rclone = Subject(
        "rclone", [Path(f":s3:{bucket}")], (VENV / "rclone", "mount", "-q", "--read-only")
    )
    warm([small, large])
    with _store(data.folder) as meter:
        traffic: list[tuple[int, int]] = []

        def direct(verb: str, source: Path, *rest: Word) -> Usage:
            meter()
            usage = timed(data.reelfs, verb, f"s3://{bucket}/{source.name}", *rest)
            traffic.append(meter())
            shutil.rmtree(copy, ignore_errors=True)
            return usage

        def streamed() -> Usage:
            meter()
            subject = Subject(
                "reelfs", [], (data.reelfs, "mount", "-f", f"s3://{bucket}/{large.name}")
            )
            with mounted(subject, data.point) as mount:
                (file,) = mount.root.glob("*/*")
                reader = timed(data.reader, "sequential", file, 1 << 20, 1, BIG // 2)
            traffic.append(meter())
            return Usage(reader.seconds, mount.usage.cpu_seconds, mount.usage.peak_bytes)

        def over_rclone(source: Path) -> Usage:
            with mounted(rclone, data.point) as mount:
                return timed(data.reelfs, "verify", mount.root / source.name)

        work = "remote: list an object of 300 files"
        runs = report.race(work, 0, {"reelfs": partial(direct, "ls", small)})
        report.at_most(work, seconds(runs["reelfs"]), 1, "s")
        report.at_most("remote: the same, requests", max(it[0] for it in traffic), 12, "requests")
        report.at_most("remote: the same, fetched", max(it[1] for it in traffic) / 1e6, 16, "MB")

        waste, memory = 0.0, 0
        works: list[tuple[str, Path, Callable[[], Usage]]] = [
            ("remote: verify an object of 300 files", small, partial(direct, "verify", small)),
            ("remote: verify 1 GiB", large, partial(direct, "verify", large)),
            ("remote: extract 1 GiB", large, partial(direct, "extract", large, copy)),
            ("remote: stream 1 GiB", large, streamed),
        ]
        for work, source, ours in works:
            traffic.clear()
            size = source.stat().st_size
            entrants = {"reelfs": ours}
            if "verify" in work:
                entrants["reelfs over rclone"] = partial(over_rclone, source)
            runs = report.race(work, size, entrants)
            if "verify" in work:
                report.ratio(work, runs, "reelfs", ["reelfs over rclone"], 3)
            if source == large:
                report.at_most(
                    f"{work}, at 300 MB/s", seconds(runs["reelfs"]), round(size / 3e8, 1), "s"
                )
            waste = max(waste, *(it[1] / size for it in traffic))
            memory = max(memory, peak(runs["reelfs"]))
        report.at_most("remote: the most fetched by any of these", waste, 1.1, "× the bytes")
        report.at_most("remote: the most memory", memory / 1e6, 512, "MB")
