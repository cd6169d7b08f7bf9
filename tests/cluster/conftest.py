import pytest

from on_slurm import emptied_queue


@pytest.fixture
def empty_queue():
    with emptied_queue():
        yield
