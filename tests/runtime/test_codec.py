import json
import math
import sys

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from distrare.methods.protocol import Goal
from distrare.model.context import Usage, Witness
from distrare.runtime.codec import decode, encode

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
        assert repr(decode(encode(tree))) == repr(tree)


def test_what_was_shared_stays_shared():
    history = [math.inf]
    first, second, other = decode(encode([history, {"history": history}, [math.inf]]))
    assert second["history"] is first
    assert other is not first


def test_arrays_keep_their_memory_order_and_can_be_written():
    array = decode(encode(np.arange(6.0).reshape(2, 3).T))
    assert array.flags.f_contiguous
    assert array.flags.writeable
    assert array.tolist() == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize("value", [{1}, print, np.array([None]), Usage])
def test_other_values_are_refused(value):
    with pytest.raises(TypeError, match="A state cannot hold"):
        encode([value])


@pytest.mark.parametrize(
    ("module", "name"),
    [("this", "s"), ("distrare.model.model", "Model"), ("distrare.model.context", "Usage")],
)
def test_a_file_can_name_only_the_packages_dataclasses_with_their_fields(module, name):
    table = pa.table({"data": [json.dumps(["dataclass", module, name, {}]).encode()]})
    with pytest.raises(ValueError, match=r"not one of distrare's|fields of Usage"):
        decode(table)
    assert "this" not in sys.modules
