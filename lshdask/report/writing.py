"""`write_report`: the page that suits a result."""

import pandas as pd

from lshdask.core.errors import InputError, some
from lshdask.core.files import Location, check_writable
from lshdask.report.dedupe_page import write_dedupe_page
from lshdask.report.knn_page import write_knn_page
from lshdask.report.page import write_score_report
from lshdask.report.pairs_page import write_pairs_page
from lshdask.report.reading import StoredResult
from lshdask.results.outputs import MadeFrom, check_apart

# Besides that of `score`.
_PAGES = {"knn": write_knn_page, "dedupe": write_dedupe_page, "pairs": write_pairs_page}


def write_report(
    result: Location | pd.DataFrame,
    output: Location,
    *,
    against: Location | pd.DataFrame | None = None,
) -> None:
    """Write a page on a result of `score`, `knn`, `dedupe` or `pairs`.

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
    stored = StoredResult(result)
    command = stored.facts.get("command")
    if command == "score":
        write_score_report(result, output, against)
    elif command not in _PAGES:
        found = f"a result of `{command}`" if command else "not a result of lshdask"
        known = some(["score", *_PAGES])
        raise InputError(f"{stored.name} is {found}; there are reports for {known}")
    elif against is not None:
        raise InputError(f"--against compares results of `score`, and not of `{command}`")
    else:
        _PAGES[command](stored, output)
