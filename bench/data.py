"""Builds what the benchmark reads. Each set is made once in its folder, and then reused."""

import base64
import hashlib
import os
import random
import shutil
from collections.abc import Callable
from pathlib import Path

from .process import PROJECT, VENV, Subject, run

BIG = 2 << 30
MXF_PARTITION = bytes.fromhex("060e2b34020501010d01020101020400")
MXF_ESSENCE = bytes.fromhex("060e2b34010201010d01030115010801")


class Data:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.point = folder / "mnt"
        self.point.mkdir(parents=True, exist_ok=True)
        self.point.chmod(0o777)
        # Copies, because the unprivileged user may not be able to reach the checkout.
        self.reelfs = Path(shutil.copy(PROJECT / "target/release/reelfs", folder))
        self.reader = Path(shutil.copy(PROJECT / "target/release/examples/reader", folder))

    def _once(self, name: str, make: Callable[[Path], object]) -> Path:
        path, done = self.folder / name, self.folder / f"{name}.done"
        if not done.exists():
            print(f"bench: making {name}", flush=True)
            run("rm", "-rf", path)
            make(path)
            os.sync()
            done.touch()
        return path

    def mount(self, name: str, *sources: Path, as_user: tuple[str, ...] = ()) -> Subject:
        return Subject(name, sources, (self.reelfs, "mount", "-f"), as_user)

    def peers(self, folder: Path) -> list[Subject]:
        raw = ("-noI", "-noD", "-noF", "-noX", "-no-duplicates", "-quiet", "-no-progress")
        image = self._once(f"{folder.name}.sqfs", lambda to: run("mksquashfs", folder, to, *raw))
        tar = self._once(f"{folder.name}.tar", lambda to: run("tar", "-C", folder, "-cf", to, "."))
        ratarmount = (VENV / "ratarmount", "-f", "--index-file", ":memory:")
        return [
            Subject("bindfs", [folder], ("bindfs", "-f", "-r", "--no-allow-other")),
            Subject("squashfuse", [image], ("squashfuse", "-f")),
            Subject("ratarmount", [tar], ratarmount),
        ]

    def axf(self, folder: Path, chunk: int = 4096) -> Path:
        pack = (self.reelfs, "axf", "pack", "--chunk-size", chunk, folder)
        return self._once(f"{folder.name}.axf", lambda to: run(*pack, to))

    def dcp(self) -> Path:
        """A package with one large asset, big.mxf."""

        def make(folder: Path) -> None:
            folder.mkdir()
            run(self.reader, "make", folder / "big.mxf", BIG)
            sha1 = bytes.fromhex(run("sha1sum", folder / "big.mxf").split()[0])
            ids = [f"<Id>urn:uuid:00000000-0000-4000-8000-00000000000{n}</Id>" for n in range(3)]
            (folder / "pkl.xml").write_text(
                f"<PackingList>{ids[0]}<AssetList><Asset>{ids[1]}<Size>{BIG}</Size>"
                f"<Hash>{base64.b64encode(sha1).decode()}</Hash></Asset></AssetList></PackingList>"
            )
            assets = "".join(
                f"<Asset>{uuid}<ChunkList><Chunk><Path>{name}</Path></Chunk></ChunkList></Asset>"
                for uuid, name in [(ids[0], "pkl.xml"), (ids[1], "big.mxf")]
            )
            (folder / "ASSETMAP.xml").write_text(
                '<AssetMap xmlns="http://www.smpte-ra.org/schemas/429-9/2007/AM">'
                f"{ids[2]}<AssetList>{assets}</AssetList></AssetMap>"
            )

        return self._once("dcp", make)

    def volumes(self) -> list[Path]:
        split = (self.reelfs, "dcp", "split", "--chunks", "--volume-size", "800MB", self.dcp())
        return sorted(self._once("volumes", lambda to: run(*split, to)).iterdir())

    def files(self, count: int, size: int, algorithm: str = "") -> Path:
        """Files in folders of a thousand; with an algorithm, sealed by the reference tool."""

        def make(folder: Path) -> None:
            source = random.Random(count)
            for number in range(count):
                path = folder / f"{number // 1000:04}" / f"A001_{number:07}.dpx"
                if number % 1000 == 0:
                    path.parent.mkdir(parents=True)
                if size > 1 << 20:
                    run(self.reader, "make", path, size)
                else:
                    path.write_bytes(source.randbytes(size))
            if algorithm:
                run(VENV / "ascmhl", "create", "-h", algorithm, folder)

        return self._once(f"{count}x{size}{algorithm}", make)

    def sparse_axf(self, size: int) -> Path:
        """An object of one file that is a hole: a packed one of 1 MiB, stretched."""

        def make(path: Path) -> None:
            chunk, small = 4096, 1 << 20
            packed = self.axf(self.files(1, small)).read_bytes()
            footer = len(packed) // chunk - 1
            changes = [
                (f'size="{small}"', f'size="{size}"'),
                (f"Position>{footer}<", f"Position>{footer + (size - small) // chunk}<"),
            ]
            with path.open("wb") as file:
                for start in (0, chunk, *range(2 * chunk + small, len(packed), chunk)):
                    file.seek(start if start <= chunk else start + size - small)
                    file.write(_amended(packed[start : start + chunk], changes))
            assert f'"size":{size},' in run(self.reelfs, "ls", "--json", path)

        return self._once(f"sparse{size}.axf", make)

    def mxf(self, packets: int) -> Path:
        """1.1 GB of essence in this many KLV packets."""

        def make(path: Path) -> None:
            size = 1_100_000_000 // packets
            with path.open("wb") as file, (self.dcp() / "big.mxf").open("rb") as source:
                file.write(MXF_PARTITION + bytes([88]) + bytes(88))
                for _ in range(packets):
                    file.write(MXF_ESSENCE + b"\x88" + size.to_bytes(8))
                    for done in range(0, size, 1 << 20):
                        file.write(source.read(min(1 << 20, size - done)))

        return self._once(f"{packets}-packets.mxf", make)

    def clip(self) -> Path:
        """A folder with 75 seconds of DNxHD, which is 1.1 GB."""

        def make(folder: Path) -> None:
            folder.mkdir()
            picture = ("-f", "lavfi", "-i", "color=size=1920x1080:rate=25:duration=1")
            codec = ("-c:v", "dnxhd", "-b:v", "120M", "-pix_fmt", "yuv422p")
            second = folder / "second.mxf"
            run("ffmpeg", *picture, *codec, second)
            run("ffmpeg", "-stream_loop", 74, "-i", second, "-c", "copy", folder / "clip.mxf")
            second.unlink()

        return self._once("clip", make)

    def long_tracks(self) -> Path:
        """A DCP with two hours of picture and of frame-wrapped sound."""
        samples = PROJECT / "target/release/examples/samples"
        return self._once("long", lambda to: run(samples, "--long", to))

    def heavy_packages(self) -> Path:
        """A DCP with frames as large as real ones, plain and encrypted, and its keys."""
        samples = PROJECT / "target/release/examples/samples"
        return self._once("heavy", lambda to: run(samples, "--heavy", to))


def _amended(container: bytes, changes: list[tuple[str, str]]) -> bytes:
    """An AXF container with other XML in the same room, and the SHA-256 to match."""
    start = container.find(b"<?xml")
    if start < 0:
        return container
    text = container[start : start + int.from_bytes(container[start - 8 : start], "little")]
    for old, new in changes:
        text = text.replace(old.encode(), new.encode())
    body = container[: start - 8] + len(text).to_bytes(8, "little") + text
    checksum = hashlib.sha256(text).digest().ljust(512, b"\0")
    return (
        body.ljust(len(container) - 576, b"\0") + container[-576:-560] + checksum + container[-48:]
    )
