"""Make one choice of inputs hold for several opened files."""

from collections import Counter

from cortigrasp.errors import CortigraspError
from cortigrasp.io._channels import plain_name
from cortigrasp.io._contents import ChannelGroup, Contents, Request, as_list
from cortigrasp.io.loading._select import matches


def requests_by_file(opened: list[Contents], neural: Request, may_lack: bool = False) -> list[Request]:
    """Return `data.neural` for each file, without the words that only other files answer to.

    A word that no file answers to stays, unless the files `may_lack` inputs. So does a request that a file
    meets in no part. Both are errors.
    """
    words = as_list(neural)
    if not words or (len(opened) == 1 and not may_lack):
        return [neural] * len(opened)
    answered = []
    for contents in opened:
        picks = contents.picks()
        answered.append({word for word in words if matches(picks, word, contents.path.name, "data.neural")})
    anywhere = set(words) if may_lack else set().union(*answered)
    requests: list[Request] = []
    for own in answered:
        requests.append([word for word in words if word in own or word not in anywhere] or words)
    return requests


def check_numbered_columns(opened: list[Contents], inputs: list[list[str]]) -> None:
    """Refuse matrices of different widths: without names, nothing says which column is the missing one."""
    first: dict[str, tuple[Contents, ChannelGroup]] = {}
    for contents, names in zip(opened, inputs, strict=True):
        for group in contents.streams if contents.variables else []:
            numbered = [f"{group.name}_{k + 1}" for k in range(len(group.channels))]
            if not set(numbered).issubset(names):
                continue
            other_file, other = first.setdefault(group.name, (contents, group))
            if len(other.channels) != len(group.channels):
                raise CortigraspError(
                    f"{group.name} has {len(other.channels)} channels in {other_file.path.name} and "
                    f"{len(group.channels)} in {contents.path.name}, and they have no names to match them "
                    "by. Save a list of names beside each matrix, as the variable channel_names."
                )


def spell_like(contents: Contents, first: Contents) -> None:
    """Give channels the first file's names, where they differ only in case or padding or are mere numbers."""
    names = [pick.name for pick in first.picks()]
    counts = Counter(map(plain_name, names))
    spelling = {plain_name(name): name for name in names if counts[plain_name(name)] == 1}
    taken = {pick.name for pick in contents.picks()}
    for pick in contents.picks():
        new = spelling.get(plain_name(pick.name), pick.name)
        if new not in taken:
            pick.channel.name = new
            taken.add(new)
    if len(contents.streams) == len(first.streams) == 1 and contents.variables:
        # A file's only matrix is often named after its run.
        own, model = contents.streams[0], first.streams[0]
        for channel in own.channels:
            if channel.name.startswith(own.name):
                channel.name = model.name + channel.name.removeprefix(own.name)
        own.name = model.name
