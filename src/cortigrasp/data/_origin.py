"""Where a piece of data was recorded."""

from typing import NamedTuple


class Origin(NamedTuple):
    """The file, session and subject of a segment, block or trial.

    `file` tells the recordings of a data set apart, those in memory too. A session belongs to its subject:
    two people's "day 1" are two sessions. What is not known is None.
    """

    file: str = ""
    session: str | None = None
    subject: str | None = None
