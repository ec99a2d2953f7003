"""Runs programs and mounts, and accounts for their time and memory."""

import mmap
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

Word = str | int | Path

PROJECT = Path(__file__).resolve().parent.parent
VENV = Path(sys.executable).parent
IS_ROOT = os.geteuid() == 0
NOBODY = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups") if IS_ROOT else ()
LIMIT_SECONDS = 900


@dataclass
class Usage:
    seconds: float = 0
    cpu_seconds: float = 0
    peak_bytes: int = 0
    output: str = ""


def run(*words: Word) -> str:
    command = [str(word) for word in words]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=LIMIT_SECONDS, check=False
    )
    if done.returncode:
        sys.exit(f"bench: {' '.join(command)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def timed(*words: Word) -> Usage:
    """A child of Python would count Python's memory as its own, so time(1) stands between."""
    started = time.perf_counter()
    output = run("time", "-a", "-o", "/dev/stdout", "-f", "%U %S %M", *words)
    seconds = time.perf_counter() - started
    output, _, figures = output.rstrip().rpartition("\n")
    user, system, peak = figures.split()
    return Usage(seconds, float(user) + float(system), int(peak) * 1024, output)


@dataclass(frozen=True)
class Subject:
    """One way to reach some files. Without a command, it is the folder itself."""

    name: str
    sources: Sequence[Path]
    command: Sequence[Word] = ()
    as_user: Sequence[str] = ()


@dataclass
class Mounted:
    root: Path
    #: The seconds are those that mounting took. The rest is the daemon's, once it is unmounted.
    usage: Usage = field(default_factory=Usage)


def _is_mounted(point: Path) -> bool:
    return f" {point} " in Path("/proc/self/mountinfo").read_text()


@contextmanager
def mounted(subject: Subject, point: Path) -> Iterator[Mounted]:
    if not subject.command:
        yield Mounted(subject.sources[0])
        return
    words = [*subject.as_user, *subject.command, *subject.sources, point]
    started = time.perf_counter()
    daemon = subprocess.Popen(list(map(str, words)), stdout=subprocess.DEVNULL)
    try:
        while not _is_mounted(point):
            if daemon.poll() is not None or time.perf_counter() - started > LIMIT_SECONDS:
                sys.exit(f"bench: {subject.name} did not mount")
            time.sleep(0.0005 + (time.perf_counter() - started) / 100)
        mount = Mounted(point, Usage(time.perf_counter() - started))
        yield mount
        ticks = Path(f"/proc/{daemon.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        mount.usage.cpu_seconds = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        status = Path(f"/proc/{daemon.pid}/status").read_text()
        mount.usage.peak_bytes = int(status.partition("VmHWM:")[2].split()[0]) * 1024
    finally:
        subprocess.run(["fusermount3", "-uqz", point], check=False)
        try:
            daemon.wait(10)
        except subprocess.TimeoutExpired:
            daemon.kill()


def _files(paths: Sequence[Path]) -> list[Path]:
    return [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]


def warm(paths: Sequence[Path]) -> None:
    with open(os.devnull, "wb") as sink:
        for path in _files(paths):
            with path.open("rb") as file:
                while os.sendfile(sink.fileno(), file.fileno(), None, 1 << 30):
                    pass


def reclaim(size: int) -> None:
    """Touches free memory. A virtual machine gives it to its host, and the first touch afterwards
    can cost several times as much as the read that is being timed."""
    populate_write = 23
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_HUGEPAGE)
        memory.madvise(populate_write)


def chill(paths: Sequence[Path]) -> None:
    for path in _files(paths):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
