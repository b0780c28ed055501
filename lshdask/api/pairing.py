"""The methods of `Index` that list pairs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from lshdask.api import runs
from lshdask.api.opened import Opened
from lshdask.core.files import Location
from lshdask.core.options import Span

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Pairing(Opened):
    def pairs(
        self,
        *,
        angle: Span | None = None,
        cosine: Span | None = None,
        radius: Span | None = None,
        metric: str | None = None,
        queries: object = None,
        reading: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        max_pairs: int = 10**9,
        output: Location | None = None,
        stream: bool = False,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each pair in range once, with its true distance. Other parameters are as for `score`.

        Parameters
        ----------
        recall
            The least chance that a pair in range is found. No pair is ever from outside.
        max_pairs
            If more are predicted, the call is refused, with a range that would fit.
        method
            auto, scan or exact.

        Returns
        -------
        pandas.DataFrame
            `row`, `key`, `other_row`, `other_key` and `distance`, in the order of the rows. `row`
            is the earlier one, or with `queries` the query's. The audit is in `attrs["lshdask"]`.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.pairs(angle=60)[["key", "other_key"]].values.tolist()
        [['x', 'xy'], ['xy', 'y']]
        """
        return runs.pairs(self._request(locals()), recall, max_pairs)

    def graph(
        self,
        *,
        angle: Span | None = None,
        cosine: Span | None = None,
        radius: Span | None = None,
        metric: str | None = None,
        queries: object = None,
        reading: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        max_pairs: int = 10**9,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> "csr_matrix":
        """The distances of `pairs`, as scikit-learn takes them with `metric="precomputed"`.

        Returns
        -------
        scipy.sparse.csr_matrix
            Symmetric, with a line for each row of the source; or with `queries`, for each query.
            A distance of zero is stored, but not on the diagonal. Angles are in degrees.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest([[1, 0], [1, 1], [0, 1]]) as index:
        ...     index.graph(angle=60).toarray().round().tolist()
        [[0.0, 45.0, 0.0], [45.0, 0.0, 45.0], [0.0, 45.0, 0.0]]
        """
        return runs.graph(self._request(locals()), recall, max_pairs)

    def dedupe(
        self,
        *,
        angle: float | None = None,
        cosine: float | None = None,
        radius: float | None = None,
        metric: str | None = None,
        recall: float = 0.95,
        max_pairs: int = 10**9,
        output: Location | None = None,
        stream: bool = False,
        progress: bool | None = None,
        checkpoint: Location | None = None,
        method: str = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Drop each row that has an earlier kept row in range. Other parameters are as for `pairs`.

        Parameters
        ----------
        recall
            The share of a row's neighbours that it is expected to meet. Identical rows always meet.

        Returns
        -------
        pandas.DataFrame
            `row`, `key` and `keep` for each row, and for one that is dropped `kept_row`, `kept_key`
            and `distance`. The audit and some examples are in `attrs["lshdask"]`.

        Examples
        --------
        >>> import lshdask
        >>> with lshdask.ingest({"x": [1, 0], "xy": [1, 1], "y": [0, 1]}) as index:
        ...     index.dedupe(angle=60)["keep"].tolist()
        [True, False, True]
        """
        return runs.dedupe(self._request(locals()), recall, max_pairs)
