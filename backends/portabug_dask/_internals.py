"""The names that this adapter needs of Dask, and that Dask does not promise to keep."""

import importlib
from typing import Any

import dask

_NEWEST_TRIED = "2026.11"


def vanished(name: str) -> ImportError:
    return ImportError(
        f"the dask backend needs {name}, which Dask {dask.__version__} does not have: upgrade "
        f'portabug, or run `pip install "dask[array,distributed]<={_NEWEST_TRIED}.99"`'
    )


def internal(module: str, path: str) -> Any:
    try:
        found: Any = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError) as error:
        raise vanished(f"{module}.{path}") from error
    return found


def refuse_query_planning() -> None:
    if dask.config.get("array.query-planning", None):
        raise ImportError(
            "the dask backend writes task graphs, which Dask's arrays do not take with the setting "
            "array.query-planning: turn that off before dask.array is imported"
        )
