"""The time of day and of the week, as points on two circles."""

import numpy as np

from vista.data.columns import Array

_WEEK = 7 * 86_400_000_000
_TURNS = (2 * np.pi * np.array([7, 1])).astype(np.float32)


def through_the_week(time: Array) -> Array:
    """From 0 to 1. Weeks begin on Thursday, as 1970 did."""
    return (time % _WEEK / _WEEK).astype(np.float32)


def phases(time: Array) -> Array:
    """`[..., 4]`: the cosines of the day's and the week's angles, and then their sines.

    The product of two times' phases is the cosine of the angle between them, so no time zone is
    needed.
    """
    angles = through_the_week(time)[..., None] * _TURNS
    return np.concatenate([np.cos(angles), np.sin(angles)], -1)
