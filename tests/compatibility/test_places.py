"""A pickle names a class or a function by its module, so each must stay findable there."""

import pickle
from pathlib import Path

import pytest

import jaxshape as js

# Each release's public functions and classes, and the classes that its stored objects are made of.
LISTS = Path(__file__).parent.glob("*_places.txt")
PLACES = sorted({place for path in LISTS for place in path.read_text().splitlines()})


@pytest.mark.parametrize("place", PLACES)
def test_a_released_name_is_found_at_its_old_place(place):
    module, name = place.split()
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__name__ == name
    assert found is getattr(js, name, found)
