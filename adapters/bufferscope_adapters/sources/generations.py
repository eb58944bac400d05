"""Keeps track of which files hold the unread lines of a log that is rotated.

Each file that has stood at the log's path is a generation. They are read oldest first, and an old
one stays open for a while, since its writer may not have noticed the rotation.
"""

import contextlib
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from bufferscope_adapters.formats.decoder import Decoder
from bufferscope_adapters.sources import rotation
from bufferscope_adapters.sources.logfile import LogFile, Mark

_MOST_REMEMBERED = 64


@dataclass(eq=False)
class Generation:
    mark: Mark
    #: `None` while it has to be looked for: after a restart, or when the file lost its content.
    file: LogFile | None = None
    #: Made when its first bytes are read, so that it can follow on from the one before.
    decoder: Decoder | None = None
    #: Whether it is nowhere to be found, and only its decoder's last words are left.
    gone: bool = False
    #: When it was last read from or found, by the monotonic clock.
    active: float | None = None

    @staticmethod
    def of(file: LogFile) -> "Generation":
        return Generation(Mark(file.identity[1]), file)

    @property
    def emptied(self) -> bool:
        """Whether its file has lost what was read, and may by now hold a later generation."""
        with contextlib.suppress(OSError):
            return bool(self.file and not self.file.packed and not self.file.has(self.mark))
        return False

    def move_to(self, file: LogFile | None) -> None:
        if self.file is not None:
            self.file.close()
        self.file = file
        if file is not None:
            self.mark.inode = file.identity[1]


@dataclass
class History:
    """Tells rotations that have not been read from those that have, or that came before."""

    #: Where the path last led.
    target: str = ""
    #: Nanoseconds. No file that was last written before this is still to be found.
    since: int | None = None
    #: Digests of the heads of files that are not to be read again.
    seen: list[str] = field(default_factory=list)

    def remember(self, head: bytes) -> None:
        self.seen = [*self.seen, rotation.digest(head)][-_MOST_REMEMBERED:]


class Generations:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.open: list[Generation] = []
        self.history = History()

    def survey(self, *, follow: bool) -> tuple[int, int] | None:
        """Bring `open` up to date, and give the identity of the file at the path, if any.

        Unless `follow`, no new generation is taken up. May raise `OSError`; it can be tried again.
        """
        try:
            live = LogFile(self.path)
        except (FileNotFoundError, NotADirectoryError):
            live = None
        try:
            self._survey(live, follow)
        finally:
            if live is not None and all(each.file is not live for each in self.open):
                live.close()
        return live.identity if live else None

    def retire(self, generation: Generation) -> None:
        if generation.mark.distinct:
            self.history.remember(generation.mark.head)
        generation.move_to(None)
        self.open.remove(generation)

    def history_to_save(self) -> History:
        """One by which the unread generations can be found again.

        They are known only by their inodes, which are lost if they are compressed.
        """
        since = self.history.since
        for generation in self.open:
            if since and generation.file and not generation.mark.distinct:
                with contextlib.suppress(OSError):
                    since = min(since, generation.file.written())
        return replace(self.history, since=since)

    def _survey(self, live: LogFile | None, follow: bool) -> None:
        # Taken first, so that a copy which is made during the survey is later.
        written = live.written() if live else None
        target = Path(os.path.realpath(self.path))
        former = Path(self.history.target or target)
        folders = [former.parent, target.parent, self.path.parent]
        current = self._holder(live) if live else None
        for generation in self.open:
            if generation is not current and generation.emptied:
                generation.move_to(None)
            if generation.file is None and not generation.gone:
                generation.move_to(self._locate(generation.mark, former.name, folders))
                # With nothing at the path either, its disk may only be yet to be mounted.
                generation.gone = generation.file is None and live is not None
        if not follow and self.history.since is not None:
            return
        names = [target.name, former.name, self.path.name]
        older = [each for each in self.open if each is not current]
        doubted = {each.file: each for each in older if each.file and self._in_doubt(each, live)}
        unread = self._missed(live, folders, names, list(doubted))
        for file in doubted.keys() - unread:
            doubted[file].move_to(None)
            doubted[file].gone = True
        self.open = [each for each in older if each.file not in doubted]
        self.open += [doubted.get(file) or Generation.of(file) for file in unread]
        if live is not None:
            self.open.append(current or Generation.of(live))
            self.history.target, self.history.since = str(target), written

    def _in_doubt(self, generation: Generation, live: LogFile | None) -> bool:
        """Whether its file must be judged as a new find would be.

        Until a record has come of it, it may be another file that was given the same inode.
        """
        file, mark = generation.file, generation.mark
        if file is None or mark.distinct:
            return False
        others = [each.file for each in self.open if each is not generation] + [live]
        try:
            shared = any(other and other.identity == file.identity for other in others)
            return shared or len(file.head()) > len(mark.head)
        except OSError:
            return False

    def _holder(self, live: LogFile) -> Generation | None:
        """The generation that the file at the path is, or is a longer copy of."""
        for generation in reversed(self.open):
            mark, held = generation.mark, generation.file
            same = held.identity == live.identity if held else mark.inode == live.identity[1]
            if not generation.gone and (same or mark.distinct) and live.has(mark):
                if held is None or not same:
                    generation.move_to(live)
                return generation
        return None

    def _locate(self, mark: Mark, name: str, folders: list[Path]) -> LogFile | None:
        # A rotation renames several files, and one may slip between a listing and its opening.
        for _ in range(5):
            before = rotation.listing(folders)
            file = rotation.locate(mark, name, folders)
            if file is not None or rotation.listing(folders) == before:
                break
        return file

    def _missed(
        self, live: LogFile | None, folders: list[Path], names: list[str], doubted: list[LogFile]
    ) -> list[LogFile]:
        """Of those in doubt and those that came and went unseen, the unread ones, oldest first.

        The first of the log's `names` is its newest.
        """
        history = self.history
        current = live.identity if live else None
        old = {each.mark.inode for each in self.open if each.file and each.file.identity != current}
        files: list[tuple[LogFile, bytes]] = []
        try:
            for _ in range(5):
                before = rotation.listing(folders)
                _close(files)
                # The names that known generations now have show how the others will be named.
                patterns = [
                    rotation.series(path.name, names[0])
                    for path, inode in before.items()
                    if inode in old and live
                ]
                paths = rotation.rotations(before, names, patterns, history.since or 0)
                files += _opened(paths if history.since is not None else paths[-_MOST_REMEMBERED:])
                if rotation.listing(folders) == before:
                    break
            if history.since is None:
                # What was rotated before the first look is not part of the trace.
                for _, head in files:
                    history.remember(head)
                history.since = max((file.written() for file, _ in files), default=0)
                return []
            unread = self._unread([(file, file.head()) for file in doubted] + files, live)
            files[:] = [(file, head) for file, head in files if file not in unread]
            return sorted(unread, key=LogFile.written)
        finally:
            _close(files)

    def _unread(self, files: list[tuple[LogFile, bytes]], live: LogFile | None) -> list[LogFile]:
        judged = {file for file, _ in files}
        held = [each.file for each in self.open if each.file and each.file not in judged]
        held += [live] if live else []
        identities = {file.identity for file in held}
        # A copy shares its start with its original, which may since have grown or been emptied.
        heads = [file.head() for file in held if not file.packed]
        read = [each.mark.head for each in self.open if each.mark.distinct]
        unread = set()
        for file, head in sorted(files, key=lambda pair: pair[0].packed):
            if not (
                file.identity in identities
                or rotation.digest(head) in self.history.seen
                or any(other.startswith(head) for other in heads + read)
                or any(head.startswith(other) for other in read)
            ):
                unread.add(file)
                heads.append(head)
        return [file for file, _ in files if file in unread]


def _opened(paths: list[Path]) -> list[tuple[LogFile, bytes]]:
    """Those that can be read, with their heads."""
    files = []
    for path in paths:
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            file = stack.enter_context(contextlib.closing(LogFile(path)))
            files.append((file, file.head()))
            stack.pop_all()
    return files


def _close(files: list[tuple[LogFile, bytes]]) -> None:
    while files:
        files.pop()[0].close()
