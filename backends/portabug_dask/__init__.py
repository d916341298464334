"""portabug's adapter for Dask: tall factors in row chunks, out of core or on a cluster."""

from portabug.backend import import_extra

import_extra("dask", "dask", "the dask backend")

from portabug_dask._internals import refuse_query_planning  # noqa: E402

refuse_query_planning()
import_extra("dask.array", "dask", "the dask backend")

from portabug_dask._backend import DaskBackend  # noqa: E402

__all__ = ["DaskBackend"]
