"""`python jobs/nightly.py JOB.toml` is `lshdask nightly JOB.toml`."""

import sys

from lshdask import cli


def main(argv: list[str] | None = None) -> int:
    return cli.main(["nightly", *(sys.argv[1:] if argv is None else argv)])


if __name__ == "__main__":
    sys.exit(main())
