"""Data as people hold it gives the numbers that a clean array gives."""

import decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

F, Z, W = js.chain(4), np.array([4.0, 0, 3, 1]), [3.25, 1.5, 1.625, 1.625]
HOLDERS = {
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "long double": lambda a: a.astype(np.longdouble),
    "column": lambda a: a.reshape(len(a), -1),
    "table": pd.DataFrame,
    "nullable table": lambda a: pd.DataFrame(a).convert_dtypes(),
    "nullable floats": lambda a: pd.DataFrame(a).astype("Float64"),
    "categories": lambda a: pd.DataFrame(a).astype("category"),
    "sparse table": lambda a: pd.DataFrame(a).astype(pd.SparseDtype(a.dtype, 0)),
    "objects": lambda a: a.astype(object),
    "decimals": lambda a: np.frompyfunc(decimal.Decimal, 1, 1)(a.astype(float)).tolist(),
    "masked": np.ma.array,
    "masked rows": lambda a: list(np.ma.array(a)),
    "sparse": lambda a: scipy.sparse.csr_array(a.reshape(len(a), -1)),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_argument_may_come_in_any_holder(holder):
    def results(hold):
        edges, K = np.array([[0, 1], [1, 2], [3, 2]]), np.eye(4) + 1
        functions = [
            js.chain(4, hold(Z[:3])),
            js.cut(4, hold(edges), hold(Z[:3])),
            js.cut_from_adjacency(hold(K)),
            js.cardinality(hold(np.array([0, 2, 3, 2, 0]))),
            js.log_det(hold(K)),
        ]
        if holder != "sparse":
            functions.append(js.hypergraph_cut(4, hold(edges)))
        return [
            *(js.lovasz(G, hold(Z)) for G in functions),
            js.lovasz(js.grid((2, 2), [hold(Z[None, :2]), 1]), hold(Z.reshape(2, 2))),
            js.prox(F, hold(Z), 0.75, sample_weight=hold(Z + 1)),
            js.denoise(F, hold(Z), 0.75).signal,
            js.minimize(F, hold(Z - 2))[0],
            js.lambda_max(F, hold(Z)),
            js.prox_path(F, hold(Z)).knots,
            js.lattice(F, hold(Z)).labels,
            F(hold(np.array([1, 0, 0, 1]))),
        ]

    assert_allclose(js.prox(F, HOLDERS[holder](Z), 0.75), W, rtol=1e-15)
    for found, expected in zip(results(HOLDERS[holder]), results(np.asarray), strict=True):
        assert_array_equal(found, expected, strict=True)


def test_every_mark_of_a_missing_reading_is_kept():
    rows = [np.ma.array([1, 99], mask=[False, True]), np.ma.array([1, 1])]
    for z in (
        rows,
        [list(row) for row in rows],
        np.ma.array(rows),
        [[1, None], [1, 1]],
        [pd.Series([1, pd.NA], dtype="Int64"), (1, 1)],
        pd.DataFrame([[1, pd.NA], [1, 1]], dtype="Float64"),
        pd.DataFrame([[1, pd.NA], [1, 1]]),
        pd.DataFrame([[True, pd.NA], [True, True]], dtype="boolean"),
    ):
        assert_array_equal(js.denoise(js.grid((2, 2)), z, 0.1).signal, np.ones((2, 2)))
        with pytest.raises(ValueError, match=r"z\[0, 1\] is nan"):
            js.prox(js.grid((2, 2)), z, 0.1)


def test_nullable_float32_stays_float32():
    assert js.prox(F, pd.Series(Z, dtype="Float32"), 0.75).dtype == np.float32


def test_a_labelled_matrix_is_read_by_its_labels():
    table = pd.DataFrame([[0, 1, 0], [1, 0, 2], [0, 2, 0]], list("abc"), list("abc"))
    assert js.lovasz(js.cut_from_adjacency(table[list("cab")]), Z[:3]) == 4 + 2 * 3


def test_params_are_read_like_any_array():
    G = js.set_function(4, lambda costs, mask: costs @ mask, pd.Series(Z, dtype="Float64"))
    assert G([1, 0, 1, 0]) == 7


@pytest.mark.parametrize(
    ("z", "error", "message"),
    [
        (pd.date_range("2020", periods=4).to_series(), TypeError, "holds times"),
        (np.arange(4).astype("m8[s]"), TypeError, "holds times"),
        (["4", "0", "3", "1"], TypeError, "the text '4'"),
        (pd.Series([4, 0, "n/a", 1]), TypeError, r"at \[2\] holds 'n/a'"),
        (pd.Series(["4", "0", "-", "1"]), TypeError, "to_numeric"),
        (pd.DataFrame({"z": Z, "name": list("abcd")}), TypeError, "Drop the column 'name'"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=4), "z": Z}), TypeError, "set_index"),
        ("z.csv", TypeError, "is the text 'z.csv'"),
        (None, TypeError, "is None"),
        ({"a": 1}, TypeError, "type dict"),
        ([[4, 0], [3]], ValueError, "not a rectangular"),
        (pd.DataFrame({"time": range(4), "z": Z}), ValueError, r"has shape \(4, 2\)"),
    ],
)
def test_what_would_need_a_guess_is_refused(z, error, message):
    with pytest.raises(error, match=message):
        js.prox(F, z, 0.75)


def test_a_missing_node_is_named():
    with pytest.raises(ValueError, match=r"edges\[1, 1\] is nan.*missing"):
        js.cut(3, pd.DataFrame([[0, 1], [1, pd.NA]], dtype="Int64"))
