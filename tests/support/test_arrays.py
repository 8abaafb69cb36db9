"""Data as people hold it gives the numbers that a clean array gives."""

import datetime
import decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxshape as js

F, Z, W = js.chain(4), np.array([4.0, 0, 3, 1]), [3.25, 1.5, 1.625, 1.625]
# pandas and xarray show a column, a label or a coordinate as an attribute.
ATTRIBUTES = [
    "nse",
    "toarray",
    "todense",
    "tocoo",
    "isna",
    "iloc",
    "columns",
    "committed",
    "get_columns",
    "coords",
]
DAYS = [datetime.date(2020, 1, day) for day in range(1, 5)]


def with_attributes(a):
    return xr.DataArray(a, attrs=dict.fromkeys(ATTRIBUTES, 1))


def with_labels(a):
    names = ["toarray", "todense", "tocoo", "columns", "get_columns"]
    return (
        pd.Series(a, names[: len(a)])
        if a.ndim == 1
        else pd.DataFrame(a, names[: len(a)], names[: a.shape[1]])
    )


HOLDERS = {
    "polars": lambda a: pl.DataFrame(a, orient="row" if a.ndim == 2 else None),
    "polars series": pl.Series,
    "polars decimals": lambda a: pl.DataFrame(a.reshape(len(a), -1), orient="row").cast(
        pl.Decimal(9, 2)
    ),
    "xarray": with_attributes,
    "labels like attributes": with_labels,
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
        pl.DataFrame({"a": [1, 1], "b": [None, 1]}),
        pl.DataFrame({"a": [1.0, 1.0], "b": [None, True]}),
        pl.DataFrame({"a": [True, True], "b": [None, decimal.Decimal(1)]}),
        xr.DataArray([[1, None], [1, 1]]),
    ):
        assert_array_equal(js.denoise(js.grid((2, 2)), z, 0.1).signal, np.ones((2, 2)))
        with pytest.raises(ValueError, match=r"z\[0, 1\] is nan"):
            js.prox(js.grid((2, 2)), z, 0.1)


def test_nullable_float32_stays_float32():
    assert js.prox(F, pd.Series(Z, dtype="Float32"), 0.75).dtype == np.float32
    assert js.prox(F, pl.DataFrame({"z": Z}).cast(pl.Float32), 0.75).dtype == np.float32


def test_a_labelled_matrix_is_read_by_its_labels():
    table = pd.DataFrame([[0, 1, 0], [1, 0, 2], [0, 2, 0]], list("abc"), list("abc"))
    for matrix in table[list("cab")], xr.DataArray(table[list("cab")]):
        assert js.lovasz(js.cut_from_adjacency(matrix), Z[:3]) == 4 + 2 * 3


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
        (pl.Series(DAYS), TypeError, "holds times"),
        (pl.Series(DAYS).diff(), TypeError, "holds times"),
        (pl.Series([datetime.time(1)] * 4), TypeError, "type time"),
        (pl.Series(["4", "0", "3", "1"]), TypeError, r"cast\(pl.Float64\)"),
        (pl.DataFrame({"z": Z, "day": DAYS}).to_struct(), TypeError, "type date"),
        (pl.LazyFrame({"z": Z}), TypeError, "LazyFrame"),
        (xr.DataArray(pd.date_range("2020", periods=4)), TypeError, "holds times"),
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


@pytest.mark.parametrize(
    "column",
    [
        pl.Series(DAYS),
        pl.Series([None, *DAYS[1:]]).cast(pl.Datetime("ns", "UTC")),
        pl.Series(DAYS).diff(),
        pl.Series([datetime.time(1)] * 4),
        pl.Series(list("abab")),
        pl.Series(list("abab"), dtype=pl.Categorical),
        pl.Series(list("abab"), dtype=pl.Enum(["a", "b"])),
    ],
    ids=lambda column: type(column.dtype).__name__,
)
def test_a_polars_column_that_holds_no_numbers_is_named(column):
    with pytest.raises(TypeError, match=r"Drop the column 'other'\.$"):
        js.group_prox(F, pl.DataFrame({"z": Z, "other": column}), 0.75)


@pytest.mark.parametrize("hold", [lambda a: a, xr.DataArray], ids=["pandas", "xarray"])
def test_arguments_whose_labels_differ_are_refused(hold):
    one = pd.Series([1, 0, 0, 0], list("abcd"))
    other, table = hold(one[::-1]), pd.DataFrame({"from": one, "to": one})
    for call in [
        lambda: js.prox(F, one, 1, sample_weight=other),
        lambda: js.prox(F, Z, 1, sample_weight=one, l1=other),
        lambda: js.solve_prox(F, one, 1, l1=other),
        lambda: js.group_prox(F, table, 1, sample_weight=other),
        lambda: js.cut(2, table, other),
        lambda: js.hypergraph_cut(2, table, other),
        lambda: js.same_lattice(F, one, other),
        lambda: js.is_inseparable(F, one, other),
        lambda: js.recovery_probability(jax.random.key(0), F, one, 1, 1, 10, l1=other),
        lambda: js.plot.signal(one, other),
    ]:
        with pytest.raises(ValueError, match="different indexes"):
            call()


def test_columns_and_dimensions_must_agree_too():
    G, table = js.grid((2, 2)), pd.DataFrame(Z.reshape(2, 2) + 1, columns=["a", "b"])
    image, swapped = xr.DataArray(table.to_numpy(), dims=["y", "x"]), table[["b", "a"]]
    for weights in swapped, xr.DataArray(swapped), pl.DataFrame(swapped.to_dict("list")):
        with pytest.raises(ValueError, match="different columns"):
            js.prox(G, table, 1, sample_weight=weights)
    with pytest.raises(ValueError, match="axis 0 is 'y' in z and 'x' in sample_weight"):
        js.prox(G, image, 1, sample_weight=image.T)
    expected = js.prox(G, table.to_numpy(), 1, sample_weight=table.to_numpy())
    for weights in table, image, xr.DataArray(table), pl.DataFrame(table.to_dict("list")):
        assert_array_equal(js.prox(G, image, 1, sample_weight=weights), expected)
        assert_array_equal(js.prox(G, table, 1, sample_weight=weights), expected)
    columns = pd.DataFrame({"z": Z}), pd.DataFrame({"weight": np.ones(4)})
    assert_allclose(js.prox(F, columns[0], 0.75, sample_weight=columns[1]), W)


def aligned(values):
    """An array whose memory JAX would use in place on a CPU."""
    values = np.asarray(values)
    memory = np.empty(values.nbytes + 64, np.uint8)
    array = memory[-memory.ctypes.data % 64 :][: values.nbytes].view(values.dtype)
    array[:] = values.ravel()
    return array.reshape(values.shape)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_nothing_changes_when_the_caller_reuses_an_array(dtype):
    given = []

    def lent(values, dtype=dtype):
        given.append(aligned(np.asarray(values, dtype)))
        return given[-1]

    K, edges = np.eye(4) + 1, [[0, 1], [1, 2], [3, 2]]
    results = [
        js.chain(4, lent([1, 2, 3])),
        js.chain(4, pd.Series(lent([1, 2, 3]), copy=False)),
        js.chain(2**15 + 1, lent(np.ones(2**15))),
        js.grid((2, 2), [lent([[1, 2]]), lent(3)]),
        js.cut(4, lent(edges, np.int32), lent([1, 2, 3])),
        js.cut_from_adjacency(lent(K)),
        js.hypergraph_cut(4, lent(edges, np.int32), lent([1, 2, 3])),
        js.cardinality(lent([0, 1, 1, 0])),
        js.noisy_cut(F, lent(2)),
        js.log_det(lent(K)),
        js.trace_power(lent(K), lent(0.5)),
        js.set_function(4, lambda costs, mask: costs @ mask, lent(Z)),
        js.log_det(K) * lent(2),
        js.prox_path(F, lent(Z)),
    ]
    before = jax.tree.map(np.array, results)
    for array in given:
        array[...] = 7
    jax.tree.map(assert_array_equal, results, before)


def test_a_pending_prox_does_not_see_the_caller_overwrite_its_data(rng):
    """Past the sizes that are padded, a call returns before its solver has read anything."""
    G, z = js.chain(2**19 + 1), rng.normal(size=2**19 + 1)
    expected = np.array(js.prox(G, z, 1.0))
    given, lam = aligned(z), aligned(1.0)
    pending = [js.prox(G, given, lam) for _ in range(3)]
    given[...], lam[...] = 7, 7
    assert_array_equal(pending[-1], expected)


def test_a_missing_node_is_named():
    with pytest.raises(ValueError, match=r"edges\[1, 1\] is nan.*missing"):
        js.cut(3, pd.DataFrame([[0, 1], [1, pd.NA]], dtype="Int64"))
