"""The way into a bag, which needs ``rosbags`` only once a bag is met."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from torch6d.io._bags._address import address_of
from torch6d.io._text import FileError, PathLike

if TYPE_CHECKING:
    from torch6d.io._bags._topics import Topics


def open_bag(path: PathLike) -> "AbstractContextManager[Topics] | None":
    """The topics that ``FILE:TOPIC`` names, for a ``with``; or None if the path is not about a bag."""
    if (address := address_of(path)) is None:
        return None
    try:
        from torch6d.io._bags._topics import opened
    except ImportError as error:
        reason = f'a ROS bag needs the package rosbags ({error}); install it with: pip install "torch6d[ros]"'
        raise FileError(path, reason) from None
    return opened(path, address)
