"""One file of 2 GiB, read through a fresh mount each time."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from .data import BIG, Data
from .process import (
    IS_ROOT,
    NOBODY,
    Subject,
    Usage,
    Word,
    chill,
    mounted,
    reclaim,
    run,
    timed,
    warm,
)
from .report import Report

RANDOM_READS = 20_000
SMALL = 48 << 20


@dataclass(frozen=True)
class Workload:
    name: str
    mode: str
    numbers: tuple[Word, ...]
    #: The targets: a whole file against native; then, against the best peer, an assembled file as
    #: root and any file unprivileged.
    whole: float | None
    assembled: float
    unprivileged: float | None
    is_cold: bool = False


WORKLOADS = [
    Workload("1 MiB reads", "sequential", (1 << 20, 1, BIG), 0.9, 2, 1.3),
    Workload("128 KiB reads", "sequential", (128 << 10, 1, BIG), 0.9, 1.5, 1.3),
    Workload("random 4 KiB reads", "random", (4096, RANDOM_READS), 0.9, 1.8, None),
    Workload("sequential 4 KiB reads", "sequential", (4096, 1, BIG), None, 0.15, 0.15),
    Workload("cold source", "sequential", (1 << 20, 1, BIG), None, 1, 1, is_cold=True),
    Workload("four readers", "sequential", (1 << 20, 4, BIG), None, 1, 1),
]


def measure(data: Data, report: Report) -> None:
    dcp, axf = data.dcp(), data.axf(data.dcp())
    peers = data.peers(dcp)
    ours = [
        data.mount("whole file, unprivileged", dcp, as_user=NOBODY),
        data.mount("AXF, unprivileged", axf, as_user=NOBODY),
    ]
    if IS_ROOT:
        ours[:0] = [
            data.mount("whole file, root", dcp),
            data.mount("AXF, root", axf),
            data.mount("chunks, root", *data.volumes()),
        ]
    checked: set[str] = set()

    def read(subject: Subject, work: Workload) -> Usage:
        (chill if work.is_cold else warm)(subject.sources)
        if work.mode == "sequential":
            # Room for the mount's cache, and for a cold source's.
            reclaim(BIG * (2 if work.is_cold else 1))
        with mounted(subject, data.point) as mount:
            file = mount.root / "big.mxf"
            reader = timed(*subject.as_user, data.reader, work.mode, file, *work.numbers)
            if subject.name not in checked:
                run(*subject.as_user, data.reader, "check", file)
                checked.add(subject.name)
        cpu = reader.cpu_seconds + mount.usage.cpu_seconds
        return Usage(float(reader.output), cpu, mount.usage.peak_bytes)

    for work in WORKLOADS:
        subjects = [Subject("native", [dcp]), *ours, *peers]
        size = RANDOM_READS * 4096 if work.mode == "random" else BIG
        runs = report.race(work.name, size, {it.name: partial(read, it, work) for it in subjects})
        for name in (subject.name for subject in ours):
            against, wanted = [peer.name for peer in peers], work.unprivileged
            if name == "whole file, root" and work.whole:
                against, wanted = ["native"], work.whole
            elif name == "whole file, root":
                wanted = 1
            elif name.endswith("root"):
                wanted = work.assembled
            if wanted:
                report.ratio(f"{work.name}: {name}", runs, name, against, wanted)
            if work is WORKLOADS[0] and name.startswith(("AXF", "chunks")):
                report.ratio(f"{work.name}: {name}, against native", runs, name, ["native"], 0.5)


def caching(data: Data, report: Report) -> None:
    """The readers that going without the mount's cache could harm."""
    dcp, small, clip = data.dcp(), data.files(1, SMALL), data.clip()
    bindfs = data.peers(dcp)[0]

    def timed_on(subject: Subject, name: str, *command: Word) -> Usage:
        warm(subject.sources)
        reclaim(BIG)
        with mounted(subject, data.point) as mount:
            (file,) = mount.root.glob(name)
            return timed(*(file if word == "FILE" else word for word in command))

    def always(source: Path) -> Subject:
        subject = data.mount("--cache always", source)
        return replace(subject, command=(*subject.command, "--cache", "always"))

    def nibble(size: int) -> tuple[Word, ...]:
        return (data.reader, "sequential", "FILE", 4096, 1, size)

    play = ("ffmpeg", "-v", "error", "-i", "FILE", "-c", "copy", "-f", "null", "-")
    for work, ours, peer, name, command, wanted in [
        (
            "sequential 4 KiB reads: --cache always",
            always(data.axf(dcp)),
            bindfs,
            "big.mxf",
            nibble(BIG),
            1,
        ),
        (
            "sequential 4 KiB reads: a file of 48 MiB",
            data.mount("AXF", data.axf(small)),
            replace(bindfs, sources=[small]),
            "*/*.dpx",
            nibble(SMALL),
            1,
        ),
        (
            "playback by FFmpeg",
            data.mount("AXF", data.axf(clip)),
            always(data.axf(clip)),
            "*.mxf",
            play,
            1,
        ),
    ]:
        entrants = {it.name: partial(timed_on, it, name, *command) for it in (ours, peer)}
        report.ratio(work, report.race(work, 0, entrants), ours.name, [peer.name], wanted)
