"""Dry runs, in which steps that would measure the pixels use neutral stand-ins."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_forecasting = ContextVar("forecasting", default=False)


@contextmanager
def forecasting() -> Iterator[None]:
    """Fusions that are made inside the block are good only for their `estimate` and shapes."""
    token = _forecasting.set(True)
    try:
        yield
    finally:
        _forecasting.reset(token)


def is_forecast() -> bool:
    return _forecasting.get()
