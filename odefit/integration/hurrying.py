"""Scoring what stopped work had reached, without making the user wait for it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from odefit import stopping
from odefit.integration.records import IntegrationError

# Stopped work is scored at most twice, and all must be over within two seconds of Ctrl-C.
SCORING_SECONDS = 0.5
# The failure of a check whose integration took longer.
NO_TIME = "the integration was stopped"

_hurry_ends: ContextVar[float] = ContextVar("hurry_ends", default=math.inf)


@contextmanager
def hurry() -> Iterator[None]:
    """Give a block's integrations a moment in all, in place of any deadline. After that they fail, and it goes on."""
    token = _hurry_ends.set(time.time() + SCORING_SECONDS)
    try:
        with stopping.deadline(math.inf):
            yield
    finally:
        _hurry_ends.reset(token)


def check_integration() -> None:
    """Raise what `stopping.check` does, or an `IntegrationError` if a hurry is over. Integrators call this."""
    stopping.check()
    if time.time() > _hurry_ends.get():
        raise IntegrationError(NO_TIME)
