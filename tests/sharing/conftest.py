import pytest
from faults.subjects import CODES, assert_matches, filled


@pytest.fixture
def loaded(store, tiny_segments):
    """An index and its model. The kernels are loaded, so children and timeouts do not wait."""
    index, model = filled(CODES, store)
    assert_matches(CODES, index, model)
    return index, model
