"""A damaged model is refused with a DataError, or else it works."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import metalib as ml
from metalib.toolkit.storage.saved_models import checksum

SAMPLES = sorted(Path(__file__).parents[2].glob("data/models_v*/*.json"))
SAMPLES = [path for path in SAMPLES if path.stem not in ("answers", "catalogue", "own_curve")]
VALUES = [None, True, "", "x", -1, 0, 10**9, 10**400, 1e308, [], [[]], {}, {"kind": "region"}]


def places(value):
    """Each container with each of its keys; of a long list, the first."""
    keys = list(value) if isinstance(value, dict) else range(min(len(value), 2))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@given(st.sampled_from(SAMPLES), st.integers(0, 10_000), st.sampled_from(VALUES))
def test_any_part_replaced_under_a_right_checksum(tmp_path_factory, sample, place, value):
    document = json.loads(sample.read_text())
    parts = list(places(document["model"]))
    holder, key = parts[place % len(parts)]
    holder[key] = value
    path = tmp_path_factory.mktemp("damage") / "model.json"
    path.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    try:
        model = ml.load(path)
    except ml.DataError as error:
        assert str(path) in str(error)
    else:
        assert model.predict({name: ends[0] for name, ends in model.region.items()}).shape == (1,)


@pytest.mark.parametrize(
    "part", ["1" * 5000, "[" * 900 + "]" * 900, "[" * 99_999, "1e999999"], ids=len
)
@pytest.mark.parametrize("key", ["version", "model"])
def test_extreme_json(tmp_path, key, part):
    (tmp_path / "m").write_text(f'{{"format": "metalib model", "version": 1, "{key}": {part}}}')
    with pytest.raises(ml.DataError):
        ml.load(tmp_path / "m")
