"""Writing a frame as a PNG file."""

from pathlib import Path

from PySide6.QtCore import QBuffer
from PySide6.QtGui import QImage, QImageWriter

from rtms.base.errors import RtmsError


def check_target(path: Path) -> None:
    """Refuse a path that cannot take the picture, before the wait for one."""
    if path.suffix.lower() != ".png":
        raise RtmsError(f'A screenshot is a PNG file, and "{path}" is not. End its name in .png.')
    if path.exists():
        raise RtmsError(f'"{path}" exists already. Remove it, or choose another name.')


def save_png(image: QImage, path: Path) -> None:
    buffer = QBuffer()
    QImageWriter(buffer, b"png").write(image.convertToFormat(QImage.Format.Format_RGB888))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(buffer.data().data())
    except OSError as error:
        raise RtmsError(f'Cannot write "{path}": {error.strerror}. Check the folder.') from None
