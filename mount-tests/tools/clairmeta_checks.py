"""Runs ClairMeta on a DCP, and prints each check's outcome as a line of JSON."""

import json
import logging
import sys

from clairmeta import DCP


def main(folder: str) -> None:
    logging.disable(logging.CRITICAL)
    _, report = DCP(folder).check()
    for check in report.checks:
        errors = [error.message for error in check.errors]
        print(json.dumps({"check": check.name, "errors": errors}))


if __name__ == "__main__":
    main(sys.argv[1])
