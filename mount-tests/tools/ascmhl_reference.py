"""Runs the commands of the ASC's reference tool, as `ascmhl_reference.py COMMAND ARGUMENT...`.

The tool's own programs, and `ascmhl.cli`, ask GitHub for updates on every start. This does not.
"""

import click
from ascmhl import commands


def main() -> None:
    names = ["create", "verify", "diff", "flatten", "info"]
    group = click.Group(commands={name: getattr(commands, name) for name in names})
    group()


if __name__ == "__main__":
    main()
