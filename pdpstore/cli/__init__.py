"""The command line: thin shells around the library. Commands import what they need only when they run."""


def main() -> None:
    from pdpstore.cli.app import run

    raise SystemExit(run())
