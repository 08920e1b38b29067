"""Calling PyPSA without its chatter or its look-up of newer releases."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pypsa


@contextmanager
def quiet_pypsa() -> Iterator[None]:
    """Our own checks report what PyPSA would log, so its messages are held back."""
    loggers = [logging.getLogger(name) for name in ("pypsa", "linopy")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with (
            pypsa.option_context("general.allow_network_requests", False),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)
