"""Finding a decoder's channels in another recording or stream."""

from collections.abc import Sequence

from cortigrasp.errors import CortigraspError, listing, suggest
from cortigrasp.features._scalp import unpadded


def match_channels(wanted: Sequence[str], offered: Sequence[str], source: str) -> list[int]:
    """Return each wanted channel's index in `offered`: by exact name, else ignoring case and padding."""
    indices, missing = [], []
    for name in wanted:
        exact = [index for index, other in enumerate(offered) if other == name]
        found = exact or [index for index, other in enumerate(offered) if unpadded(other) == unpadded(name)]
        if len(found) > 1:
            raise CortigraspError(
                f"{source} has several channels that could be {name!r}: "
                f"{listing(offered[i] for i in found)}. Rename all but one."
            )
        indices += found
        if not found:
            missing.append(name)
    if missing:
        spare = [name for index, name in enumerate(offered) if index not in indices]
        raise CortigraspError(
            f"{source} lacks the decoder's channels {listing(missing)}.{suggest(missing[0], spare)} "
            f"It has {listing(offered)}. Use data with the decoder's channels, or fit a decoder on these."
        )
    return indices
