"""The benchmark's command line."""

import argparse
import os
import re
import sys
import tempfile
from pathlib import Path

from . import hashing, movies, reads, remote, scale
from .data import Data
from .process import IS_ROOT, PROJECT, run
from .report import Report

GROUPS = {
    "reads": reads.measure,
    "caching": reads.caching,
    "files": scale.many_files,
    "objects": scale.large_objects,
    "verify": hashing.verification,
    "journal": hashing.journal,
    "extract": hashing.extraction,
    "remote": remote.measure,
    "movies": movies.measure,
    "digests": hashing.digests,
    "latency": hashing.latency,
}
IS_PRIVATE = "REELFS_BENCH_IS_PRIVATE"


#: The rows that the manual shows.
PUBLISHED = re.compile(
    r"verify |extract |playback |remote|movie|decrypt|.*--cache|.*48 MiB"
    r"|(1 MiB|128 KiB|sequential 4 KiB|cold).*: (AXF|whole file), root"
)


def publish(report: Report) -> None:
    report.targets = [target for target in report.targets if PUBLISHED.match(target.work)]
    page = PROJECT / "docs/performance.md"
    start, end = "<!-- results -->", "<!-- end -->"
    (before, _), (_, after) = (page.read_text().split(mark) for mark in (start, end))
    page.write_text(f"{before}{start}\n{report.table()}\n{end}{after}")
    (PROJECT / "docs/performance.svg").write_text(report.chart())


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the data here, for reuse")
    parser.add_argument("--publish", action="store_true", help="rewrite the results in docs/")
    args = parser.parse_args()
    if IS_ROOT and IS_PRIVATE not in os.environ:
        # Mounts made in a namespace of its own end with the benchmark.
        os.environ[IS_PRIVATE] = "1"
        os.execvp("unshare", ["unshare", "--mount", *sys.orig_argv])

    os.umask(0o022)
    report = Report(args.rounds)
    with tempfile.TemporaryDirectory(prefix="reelfs-bench-", dir="/var/tmp") as scratch:
        os.chmod(scratch, 0o755)
        if IS_ROOT:
            # Some machines keep /dev/fuse from the unprivileged user.
            run("mknod", "-m", "666", f"{scratch}/fuse", "c", 10, 229)
            run("mount", "--bind", f"{scratch}/fuse", "/dev/fuse")
        else:
            print("bench: not root, so the rows that need root are left out")
        data = Data((args.keep or Path(scratch)).resolve())
        if IS_ROOT:
            os.chown(data.point, 65534, 65534)
        for group in args.only:
            GROUPS[group](data, report)
    print(f"\n{report.table()}")
    if args.publish:
        publish(report)


main()
