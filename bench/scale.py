"""Many files, and large objects."""

import time
from functools import partial
from pathlib import Path

from .data import Data
from .process import NOBODY, Subject, Usage, mounted, run, warm
from .report import Report, peak, seconds

WALK = "find \"$1\" -type f -printf '%s\\n' | awk '{n++; s+=$1} END {print n, s}'"
#: The contents alone, in the order of the names, so that every subject must give the same sum.
READ = 'tar -C "$1" --sort=name --exclude=ascmhl -c . | tar -xO | cksum'


def _use(data: Data, subject: Subject, script: str, expected: str, with_mount: bool) -> Usage:
    with mounted(subject, data.point) as mount:
        started = time.perf_counter()
        output = run(*subject.as_user, "bash", "-eo", "pipefail", "-c", script, "-", mount.root)
        took = time.perf_counter() - started
    assert output == expected, f"{subject.name} gave {output!r}, not {expected!r}"
    mount.usage.seconds = took + (mount.usage.seconds if with_mount else 0)
    return mount.usage


def _mount(data: Data, subject: Subject) -> Usage:
    with mounted(subject, data.point) as mount:
        assert any(mount.root.iterdir())
    return mount.usage


def _against_peers(
    data: Data, report: Report, work: str, folder: Path, ours: list[Subject], script: str
) -> None:
    peers, expected = data.peers(folder), run("bash", "-c", script, "-", folder)
    subjects = [Subject("native", [folder]), *ours, *peers]
    warm([source for subject in subjects for source in subject.sources])
    use = partial(_use, script=script, expected=expected, with_mount=script == WALK)
    runs = report.race(work, 0, {it.name: partial(use, data, it) for it in subjects})
    for it in ours:
        wanted = 5 if script == WALK else 1.5
        report.ratio(f"{work}: {it.name}", runs, it.name, [peer.name for peer in peers], wanted)


def many_files(data: Data, report: Report) -> None:
    folder = data.files(200_000, 64)
    ours = [data.mount("AXF", data.axf(folder, 512)), data.mount("folder", folder)]
    _against_peers(data, report, "mount and walk 200,000 files", folder, ours, WALK)

    folder, sealed = data.files(20_000, 4096), data.files(20_000, 4096, "xxh128")
    ours = [
        data.mount("AXF", data.axf(folder)),
        data.mount("ASC MHL", sealed),
        data.mount("ASC MHL, unprivileged", sealed, as_user=NOBODY),
    ]
    _against_peers(data, report, "read 20,000 small files", folder, ours, READ)


def large_objects(data: Data, report: Report) -> None:
    objects = {
        "100,000 files": data.axf(data.files(100_000, 1), 512),
        "1,000,000 files": data.axf(data.files(1_000_000, 1), 512),
        "172,800 files": data.axf(data.files(172_800, 1), 512),
        "1 MB": data.sparse_axf(1 << 20),
        "1 TB": data.sparse_axf(1 << 40),
    }
    subjects = [data.mount(name, path) for name, path in objects.items()]
    essence = (data.reelfs, "mount", "-f", "--view", "essence")
    subjects.append(Subject("172,800 frames", [data.long_tracks() / "picture.mxf"], essence))
    runs = report.race("mount", 0, {it.name: partial(_mount, data, it) for it in subjects})

    million = runs["1,000,000 files"]
    report.at_most("mount an AXF object of 1,000,000 files: time", seconds(million), 3, "s")
    report.at_most("the same: memory", peak(million) / 1e6, 300, "MB")
    for work, more, less, wanted in [
        ("the same against 100,000 files", "1,000,000 files", "100,000 files", 12),
        ("mount a sparse 1 TB object, against 1 MB", "1 TB", "1 MB", 1.5),
        ("mount 172,800 frames, against as many AXF files", "172,800 frames", "172,800 files", 1.5),
    ]:
        report.at_most(f"{work}: time", seconds(runs[more]) / seconds(runs[less]), wanted, "×")
        report.at_most(f"{work}: memory", peak(runs[more]) / peak(runs[less]), wanted, "×")
