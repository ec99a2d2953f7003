"""The movies view: how soon it mounts, and how fast it streams, encrypted or not."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from .data import Data
from .process import Subject, Usage, Word, mounted, reclaim, timed, warm
from .report import Report, peak, seconds


def _subject(data: Data, name: str, source: Path, *flags: Word) -> Subject:
    subject = data.mount(name, source)
    return replace(subject, command=(*subject.command, *flags))


def _mount(data: Data, subject: Subject) -> Usage:
    warm(subject.sources)
    with mounted(subject, data.point) as mount:
        assert (mount.root / "Feature.mov").exists()
    return mount.usage


def _stream(data: Data, subject: Subject, name: str, size: int) -> Usage:
    warm(subject.sources)
    reclaim(size)
    with mounted(subject, data.point) as mount:
        blocks = ("bs=1M", f"count={size >> 20}", "iflag=fullblock", "status=none")
        reader = timed("dd", f"if={mount.root / name}", "of=/dev/null", *blocks)
    return replace(mount.usage, seconds=reader.seconds)


def measure(data: Data, report: Report) -> None:
    long = _subject(data, "two hours", data.long_tracks(), "--view", "movies")
    runs = report.race("mount a movie", 0, {long.name: partial(_mount, data, long)})
    report.at_most("movie of two hours, mounted: time", seconds(runs[long.name]), 2, "s")
    report.at_most("movie of two hours, mounted: memory", peak(runs[long.name]) / 1e6, 100, "MB")

    heavy = data.heavy_packages()
    plain, view = heavy / "plain", ("--view", "movies")
    size = (plain / "picture.mxf").stat().st_size >> 20 << 20
    keys = ("--key-file", heavy / "keys")
    entrants = [
        (_subject(data, "movie", plain, *view), "Feature.mov"),
        (_subject(data, "decrypted movie", heavy / "encrypted", *view, *keys), "Feature.mov"),
        (_subject(data, "its track file, served", plain, "--no-passthrough"), "picture.mxf"),
        (_subject(data, "its track file", plain), "picture.mxf"),
    ]
    streams = {it.name: partial(_stream, data, it, name, size) for it, name in entrants}
    runs = report.race("stream a movie", size, streams)
    report.ratio("movie, streamed", runs, "movie", ["its track file, served"], 0.8)
    report.ratio("movie, streamed, against passthrough", runs, "movie", ["its track file"], 0.8)
    # 500 MB a second.
    report.at_most("decrypt a gigabyte", seconds(runs["decrypted movie"]) * 1e9 / size, 2, "s")
