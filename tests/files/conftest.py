import pytest


@pytest.fixture
def small_pieces(monkeypatch):
    """Give short files many edges between pieces."""
    monkeypatch.setattr("rtms.files.recording.PIECE_VALUES", 700)
    monkeypatch.setattr("rtms.files.xdf.reader.PIECE_VALUES", 700)
    monkeypatch.setattr("rtms.files.text.blocks._BLOCK_CELLS", 700)
