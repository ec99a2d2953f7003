"""Times reelfs beside its peers, and holds it to the targets in docs/performance.md."""
