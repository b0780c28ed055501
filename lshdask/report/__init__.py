"""`report`: a result as a page that opens offline."""

import pandas as pd

from lshdask.errors import InputError
from lshdask.files import check_writable
from lshdask.options import Location
from lshdask.report import row_pages, score_page, topic_pages
from lshdask.results.outputs import MadeFrom, check_apart
from lshdask.results.result import Result


def write_report(
    result: Location | pd.DataFrame,
    output: Location,
    *,
    against: Location | pd.DataFrame | None = None,
) -> None:
    """Write a page on a result of any command but `sample`.

    Parameters
    ----------
    result
        Its Parquet file, or its table.
    output
        The .html file to write.
    against
        An earlier result of `score`. The page then leads with what has changed since.

    Examples
    --------
    >>> import lshdask, os, tempfile
    >>> with lshdask.ingest([[1, 0], [1, 1]]) as index, tempfile.TemporaryDirectory() as folder:
    ...     write_report(index.score(angle=60), f"{folder}/report.html")
    ...     os.listdir(folder)
    ['report.html']
    """
    if not str(output).lower().endswith((".html", ".htm")):
        raise InputError(f"the output {output} must end in .html")
    check_writable(output)
    check_apart([output], [result, against, MadeFrom(result), MadeFrom(against)])
    opened = Result(result)
    command, pages = opened.command, row_pages.PAGES | topic_pages.PAGES
    if command == "score":
        score_page.write_score_report(result, output, against)
    elif command not in pages:
        known = ", ".join(["score", *pages])
        raise InputError(f"{opened.name} is a result of `{command}`; there are reports for {known}")
    elif against is not None:
        raise InputError(f"--against compares results of `score`, and not of `{command}`")
    else:
        pages[command](opened, output)
