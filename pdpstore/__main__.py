"""Runs the command line, as `python -m pdpstore`."""

from pdpstore.cli import main

main()
