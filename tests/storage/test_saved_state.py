"""What the classes save now is, key for key, what the current format's fixtures hold."""

import io
import pickle
from pathlib import Path

import pytest

from statsmodels_penden._storage import FORMAT_VERSION

FILES = sorted((Path(__file__).parents[1] / "saved" / f"version_{FORMAT_VERSION}").glob("*.pickle"))


class StateReader(pickle.Unpickler):
    """Gives the arguments of `restore` instead of the object."""

    def find_class(self, module, name):
        assert (module, name) == ("statsmodels_penden._storage", "restore")
        return lambda *arguments: arguments


def keys(value, path=()):
    """The path of every key in a state."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield (*path, key)
            yield from keys(item, (*path, key))
    elif isinstance(value, list | tuple):
        for position, item in enumerate(value):
            yield from keys(item, (*path, position))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_fixture_is_saved_again_under_the_same_keys(path):
    old = path.read_bytes()
    new = pickle.dumps(pickle.loads(old), protocol=4)
    before, after = (StateReader(io.BytesIO(content)).load() for content in (old, new))
    assert after[:2] == before[:2]
    assert set(keys(after[2])) == set(keys(before[2]))
