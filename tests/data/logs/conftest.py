import itertools

import pytest

from tests.data.logs.reading import read, write


@pytest.fixture
def load(tmp_path):
    """Write the content to a new file, and read it with these settings."""
    numbers = itertools.count()

    def load(content, layout=None, **settings):
        return read(write(tmp_path / f"log{next(numbers)}", content), layout, **settings)

    return load
