"""Interleaves runs, and turns them into tables and a chart."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from math import log2
from statistics import median

from .process import Usage

Runs = dict[str, list[Usage]]


@dataclass
class Target:
    work: str
    measured: float
    wanted: float
    #: What a ratio is against, or else the unit of a figure that must stay below the target.
    unit: str
    is_ratio: bool

    @property
    def is_met(self) -> bool:
        return self.measured >= self.wanted if self.is_ratio else self.measured <= self.wanted


def seconds(runs: list[Usage]) -> float:
    return median(run.seconds for run in runs)


def peak(runs: list[Usage]) -> int:
    return max(run.peak_bytes for run in runs)


class Report:
    def __init__(self, rounds: int) -> None:
        self.rounds = rounds
        self.targets: list[Target] = []

    def race(self, work: str, size: int, entrants: Mapping[str, Callable[[], Usage]]) -> Runs:
        """Runs each in turn, round after round. `size` is the bytes that one run reads."""
        runs: Runs = {name: [] for name in entrants}
        for _ in range(self.rounds):
            for name, entrant in entrants.items():
                runs[name].append(entrant())
        print(f"\n{work:40}   median s  spread    GB/s  CPU s/GB  peak MB")
        for name, own in runs.items():
            times = [run.seconds for run in own]
            spread = (max(times) - min(times)) / seconds(own)
            cpu = median(run.cpu_seconds for run in own)
            rates = f"{size / 1e9 / seconds(own):7.2f} {cpu / size * 1e9:9.2f}" if size else ""
            print(
                f"  {name:38} {seconds(own):10.3f} {spread:7.0%} {rates:17} {peak(own) / 1e6:8.0f}"
            )
        return runs

    def ratio(self, work: str, runs: Runs, ours: str, peers: Iterable[str], wanted: float) -> None:
        best = min(peers, key=lambda name: seconds(runs[name]))
        speed = seconds(runs[best]) / seconds(runs[ours])
        self.targets.append(Target(work, speed, wanted, best, is_ratio=True))

    def at_most(self, work: str, measured: float, wanted: float, unit: str) -> None:
        self.targets.append(Target(work, measured, wanted, unit, is_ratio=False))

    def table(self) -> str:
        lines = ["| work | measured | target | met |", "|---|---|---|---|"]
        for it in self.targets:
            cells = f"{it.measured:.3g} {it.unit} | at most {it.wanted:g}"
            if it.is_ratio:
                cells = f"{it.measured:.2f} × {it.unit} | {it.wanted:g} ×"
            lines.append(f"| {it.work} | {cells} | {'yes' if it.is_met else '**no**'} |")
        return "\n".join(lines)

    def chart(self) -> str:
        """A bar for each ratio on a logarithmic scale, with a tick at its target."""

        def x(ratio: float) -> float:
            return round(380 + 56 * (log2(max(ratio, 0.5)) + 1), 1)

        ratios = [target for target in self.targets if target.is_ratio]
        height = 18 * len(ratios) + 56
        shapes = [
            f'<rect width="900" height="{height}" fill="white"/>',
            '<text x="380" y="16">Speed as a multiple of the peer\'s; the tick is the target</text>',
        ]
        for mark in (0.5, 1, 2, 4, 8, 16, 32, 64, 128):
            shapes.append(f'<path d="M{x(mark)} 26V{height - 24}" stroke="#ddd"/>')
            shapes.append(
                f'<text x="{x(mark)}" y="{height - 8}" text-anchor="middle">{mark}</text>'
            )
        for row, it in enumerate(ratios):
            y, colour = 30 + 18 * row, "#3a7ca5" if it.is_met else "#d1603d"
            shapes += [
                f'<text x="372" y="{y + 10}" text-anchor="end">{it.work}</text>',
                f'<path d="M380 {y + 6}H{x(it.measured)}" stroke="{colour}" stroke-width="12"/>',
                f'<path d="M{x(it.wanted)} {y - 2}v16" stroke="black" stroke-width="2"/>',
            ]
        start = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 {height}" '
        return "\n".join([start + 'font-family="sans-serif" font-size="12">', *shapes, "</svg>\n"])
