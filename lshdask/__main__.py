from lshdask.cli import run

raise SystemExit(run())
