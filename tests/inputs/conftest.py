import pytest


@pytest.fixture
def saved(tmp_path):
    """Writes text to a file called input, and returns its path."""

    def save(content):
        (tmp_path / "input").write_text(content, "utf-8")
        return tmp_path / "input"

    return save
