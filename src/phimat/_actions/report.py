"""Warnings, addressed to the line of the user's that led here."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("phimat.", "phimat_backends.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
