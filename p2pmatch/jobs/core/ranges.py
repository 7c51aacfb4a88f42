"""Checks the whole numbers among a job's options."""

from collections.abc import Mapping

from p2pmatch.errors import InputError

SEEDS = 0, 2**64 - 1


def check_ranges(
    options: object, ranges: Mapping[str, tuple[int, int]], *, optional: bool = False
) -> None:
    """Each named field must lie in its range. If `optional`, it may be None."""
    for name, (least, most) in ranges.items():
        value = getattr(options, name)
        if optional and value is None:
            continue
        if not (isinstance(value, int) and least <= value <= most):
            flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} must be a whole number from {least} to {most:,}")
