"""Verification and digests."""

import os
import random
import shutil
import subprocess
import time
from functools import partial
from statistics import quantiles

from .data import BIG, Data
from .process import VENV, Usage, Word, mounted, reclaim, run, timed, warm
from .report import Report, peak, seconds


def verification(data: Data, report: Report) -> None:
    for count, size, algorithm, wanted in [
        (20_000, 4096, "xxh128", 20),
        (32, BIG // 32, "md5", 5),
        (8, BIG // 8, "sha1", 1.7),
        (8, BIG // 8, "c4", 1.7),
        (8, BIG // 8, "xxh128", 1.3),
    ]:
        folder = data.files(count, size, algorithm)
        warm([folder])
        work = f"verify {count:,} {'large' if count <= 32 else 'small'} files: {algorithm}"
        entrants = {
            "reelfs": partial(timed, data.reelfs, "verify", "--strict", folder),
            "ascmhl": partial(timed, VENV / "ascmhl-debug", "verify", folder),
        }
        runs = report.race(work, count * size, entrants)
        assert all(f"{count} verified" in run.output for run in runs["reelfs"])
        report.ratio(work, runs, "reelfs", ["ascmhl"], wanted)


def journal(data: Data, report: Report) -> None:
    folder, file = data.files(100_000, 4096), data.folder / "journal.db"
    if not (folder / "ascmhl").exists():
        run(data.reelfs, "mhl", "create", folder)
    warm([folder])

    def journalled() -> Usage:
        file.unlink(missing_ok=True)
        return timed(data.reelfs, "verify", "--journal", file, folder)

    work = "verify 100,000 small files with a new journal"
    runs = report.race(
        work, 0, {"with": journalled, "without": partial(timed, data.reelfs, "verify", folder)}
    )
    report.at_most(work, seconds(runs["with"]) / seconds(runs["without"]), 1.2, "× the time")


def extraction(data: Data, report: Report) -> None:
    folder, copy = data.files(1, BIG, "xxh128"), data.folder / "copy"
    (file,) = folder.glob("0*/*")
    warm([folder])

    def copied(*command: Word) -> Usage:
        reclaim(BIG)
        try:
            usage = timed(*command, copy)
            run("cmp", file, copy / file.relative_to(folder))
            return usage
        finally:
            shutil.rmtree(copy, ignore_errors=True)

    entrants = {
        "reelfs": partial(copied, data.reelfs, "extract", folder),
        "cp and sync": partial(copied, "sh", "-c", 'cp -r "$0" "$1" && sync -f "$1"', folder),
    }
    work = "extract one large file"
    report.ratio(work, report.race(work, BIG, entrants), "reelfs", ["cp and sync"], 0.8)


def digests(data: Data, report: Report) -> None:
    file = data.dcp() / "big.mxf"
    warm([file])
    for algorithm in ("md5", "sha1", "sha224", "sha256", "sha384", "sha512"):
        entrants = {
            "reelfs": partial(timed, data.reelfs, "hash", "-a", algorithm, file),
            "openssl": partial(timed, "openssl", algorithm, "-r", file),
        }
        runs = report.race(f"hash one file: {algorithm}", BIG, entrants)
        assert len({run.output.split()[0] for own in runs.values() for run in own}) == 1
        report.ratio(f"hash one file: {algorithm}", runs, "reelfs", ["openssl"], 0.8)

    frames, clip = data.mxf(1100), data.mxf(1)
    warm([frames, clip])
    mxf_digest = partial(timed, data.reelfs, "hash", "-a", "mxf-digest")
    entrants = {
        "packets of 1 MB": partial(mxf_digest, frames),
        "one packet": partial(mxf_digest, clip),
        "openssl sha512": partial(timed, "openssl", "sha512", frames),
    }
    runs = report.race("MXF-DIGEST", frames.stat().st_size, entrants)
    report.ratio("MXF-DIGEST", runs, "packets of 1 MB", ["openssl sha512"], 1.6)
    growth = peak(runs["one packet"]) / peak(runs["packets of 1 MB"])
    report.at_most("MXF-DIGEST memory: one 1.1 GB packet against 1 MB packets", growth, 1.5, "×")


def latency(data: Data, report: Report) -> None:
    large, small = data.files(8, BIG // 8, "md5"), data.files(20_000, 4096, "xxh128")
    warm([large, small])
    files = sorted(small.glob("0*/*"))

    def slowest_hundredth() -> Usage:
        times = []
        with mounted(data.mount("reelfs", large, small), data.point) as mount:
            ask = ["getfattr", "--absolute-names", "-n", "user.reelfs.verify"]
            with subprocess.Popen(
                [*ask, str(mount.root / large.name)], stdout=subprocess.PIPE
            ) as asker:
                # Each file is touched once, so that the kernel cannot answer from its caches.
                for file in random.Random(0).sample(files, len(files)):
                    if asker.poll() is not None:
                        break
                    path, started = mount.root / file.relative_to(data.folder), time.perf_counter()
                    size, content = os.stat(path).st_size, path.read_bytes()
                    times.append(time.perf_counter() - started)
                    assert size == 4096 and content == file.read_bytes()
                    time.sleep(0.001)
                assert b'"verified"' in asker.communicate()[0]
        mount.usage.seconds = quantiles(times, n=100)[98]
        return mount.usage

    work = "stat and read during a check: 99th percentile"
    runs = report.race(work, 0, {"reelfs": slowest_hundredth})
    report.at_most(work, max(run.seconds for run in runs["reelfs"]) * 1000, 10, "ms")
