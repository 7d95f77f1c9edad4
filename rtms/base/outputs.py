"""Files that rtms writes: refusing a place before the work is done, and writing whole."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex

from rtms.base.errors import RtmsError


def check_new(files: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace a file that ``--overwrite`` has not given up, or any folder."""
    for file in files:
        if file.is_dir():
            raise RtmsError(f'"{file}" is a folder. Choose another --out.')
        if file.exists() and not overwrite:
            raise RtmsError(f'"{file}" exists. Choose another --out, or add --overwrite.')


def check_writable(folder: Path) -> None:
    """Refuse a folder that could not be made or take a file, and leave nothing behind.

    Only trying tells: on Windows `os.access` ignores permissions, and `tempfile`, which trusts
    it, tries other names for hours.
    """
    try:
        nearest = next(filter(Path.exists, (folder, *folder.absolute().parents)), folder)
        probe = nearest / f".rtms-{token_hex(4)}"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise RtmsError(
            f'Cannot write in "{folder}": {error.strerror}. Choose another --out.'
        ) from None


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yield a free path to write and close; its file then takes the place of `path`."""
    draft = path.with_name(path.name + ".part")
    draft.unlink(missing_ok=True)
    try:
        yield draft
        try:
            draft.replace(path)
        except PermissionError:  # Windows replaces no file that is open
            raise RtmsError(
                f'Cannot replace "{path}". Close the program that has it open, and try again.'
            ) from None
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, text: str) -> None:
    """Write the text whole or not at all, in the same bytes on every system."""
    with drafted(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
