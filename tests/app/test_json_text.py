"""Large JSON is parsed in pieces. The standard library's parser says what it must give."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app import json_text
from app.errors import ServiceError

TEXT = st.text('a,:"\\[]{} é', max_size=8)
DOCUMENTS = st.recursive(
    st.none() | st.integers(-9, 9) | TEXT,
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(TEXT, inner, max_size=4),
)


def in_small_pieces(text):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_text, "SMALL_BYTES", 0)
        patch.setattr(json_text, "PIECE_BYTES", 8)
        return json_text.parse_json(text.encode(), 100)


@pytest.mark.slow
@settings(max_examples=300)
@given(DOCUMENTS, st.sampled_from([None, 1]), st.data())
def test_pieces_give_the_whole_and_refuse_what_is_not_json(document, indent, data):
    text = json.dumps(document, indent=indent)
    assert in_small_pieces(f"  {text}\n") == document
    at = data.draw(st.integers(0, len(text)))
    changed = (
        text[:at]
        + data.draw(st.sampled_from(["", *',:"[]{}\\']))
        + text[at + data.draw(st.integers(0, 1)) :]
    )
    try:
        expected = json.loads(changed)
    except ValueError:
        with pytest.raises(ServiceError):
            in_small_pieces(changed)
    else:
        assert in_small_pieces(changed) == expected
