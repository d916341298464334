"""portabug's adapter for Dask: tall factors in row chunks, out of core or on a cluster."""

from portabug.backend import import_extra

import_extra("dask.array", "dask", "the dask backend")

from portabug_dask._backend import DaskBackend  # noqa: E402

__all__ = ["DaskBackend"]
