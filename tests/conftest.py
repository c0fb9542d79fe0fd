import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    """Each test starts from one seed and one thread: test processes already fill the cores."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
