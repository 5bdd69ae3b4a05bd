import dataclasses
import json
import math
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from distrare.methods.budget import Goal
from distrare.model.context import Usage, Witness
from distrare.runtime.codec import decode, encode
from distrare.runtime.tags import CLASSES, class_of, tag_of

dtypes = arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.floating_dtypes()
leaves = (
    st.none()
    | st.booleans()
    | st.integers(-(2**200), 2**200)
    | st.floats()
    | st.text()
    | dtypes.flatmap(arrays.from_dtype)
    | arrays.arrays(dtypes, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
)
trees = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(), inner)
        | st.builds(Witness, inner, inner)
        | st.builds(Goal, inner)
    ),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(trees)
def test_any_state_comes_back_with_its_types_and_digits(tree):
    with np.printoptions(floatmode="unique"):
        assert repr(decode(encode(tree))) == repr((tree, True))


def test_what_was_shared_stays_shared():
    history = [math.inf]
    first, second, other = decode(encode([history, {"history": history}, [math.inf]]))[0]
    assert second["history"] is first
    assert other is not first


def test_arrays_keep_their_memory_order_and_can_be_written():
    array = decode(encode(np.arange(6.0).reshape(2, 3).T))[0]
    assert array.flags.f_contiguous
    assert array.flags.writeable
    assert array.tolist() == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize("value", [{1}, print, np.array([None]), Usage])
def test_other_values_are_refused(value):
    with pytest.raises(TypeError, match="A state cannot hold"):
        encode([value])


def decoded(tree):
    return decode(pa.table({"data": [json.dumps(tree).encode()]}))


@pytest.mark.parametrize(
    "entry",
    [
        ["dataclass", "this", "s", {}],
        ["dataclass", "distrare.model.model", "Model", {}],
        ["record", "this.s", {}],
        ["record", "usage", {"a field that is gone": 1}],
        ["record", "witness", {}],
    ],
)
def test_a_record_that_has_no_class_is_left_out_and_imports_nothing(entry):
    assert decoded(["list", entry, ["list", 1], ["same", 1]]) == ([None, [1], [1]], False)
    assert "this" not in sys.modules


def test_a_field_that_a_class_has_gained_takes_its_default():
    assert decoded(["record", "usage", {"evaluations": 7}]) == (Usage(7), True)


@pytest.mark.parametrize("entry", [["record", "usage"], ["same", 3], ["array", 0, "O", [1], "C"]])
def test_what_no_release_wrote_is_an_error(entry):
    with pytest.raises(ValueError, match=r"unknown entry|IndexError|array of O"):
        decoded(entry)


@pytest.mark.parametrize("tag", CLASSES)
def test_every_tag_has_its_dataclass(tag):
    assert dataclasses.is_dataclass(class_of(tag))
    assert tag_of(class_of(tag)) == tag
