import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxshape as js
from jaxshape.estimators import (
    ConvexClustering,
    FactorClassifier,
    FactorRegressor,
    ShapeClassifier,
    ShapeRegressor,
)

pytestmark = pytest.mark.xdist_group("newton")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        ShapeRegressor(),
        ShapeClassifier(),
        ConvexClustering(),
        FactorRegressor(bins=4),
        FactorClassifier(bins=4, cv=2),
    ],
    ids=repr,
)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator)


def test_a_regressor_in_a_pipeline_and_a_search(rng, default_precision):
    X = rng.normal(size=(16, 8))
    y = X @ np.repeat([1, -1], 4) + 0.1 * rng.normal(size=16)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), ShapeRegressor()),
        {"shaperegressor__lam": [0.01, 100]},
        cv=2,
    )
    copy = pickle.loads(pickle.dumps(search.fit(X, y)))
    assert copy.best_estimator_[-1].lam_ == 0.01
    assert copy.score(X, y) > 0.95
    for penalty in js.chain, js.chain(8):
        assert_allclose(
            ShapeRegressor(penalty, 0.1).fit(X, y).coef_,
            js.regress(js.chain(8), X, y, 0.1).w,
            rtol=1e-6,
        )
    for penalty, message in ("lasso", "must be"), (js.chain(3), "has 3 elements"):
        with pytest.raises(ValueError, match=message):
            ShapeRegressor(penalty).fit(X, y)


def test_many_classes_go_one_against_the_rest(rng):
    X, y = rng.normal(size=(15, 4)), np.tile(["a", "b", "c"], 5)
    model = ShapeClassifier(lam=0.02).fit(X, y)
    for label, w in zip("abc", model.coef_, strict=True):
        assert_array_equal(w, js.regress(js.chain(4), X, y == label, 0.02, loss="logistic").w)
    assert_allclose(model.predict_proba(X).sum(axis=1), 1, rtol=1e-14)
    assert_array_equal(model.predict(X), model.classes_[model.predict_proba(X).argmax(axis=1)])


def test_several_targets_go_together_or_in_turn(rng):
    X, Y = rng.normal(size=(15, 4)), rng.normal(size=(15, 3))
    together = ShapeRegressor(js.pairwise(12), 0.01).fit(X, Y)
    model = js.regress(js.pairwise(12), X, Y, 0.01)
    assert_array_equal(together.coef_, model.w.T)
    assert_allclose(together.predict(X), model.predict(X), rtol=0, atol=1e-12)
    in_turn = ShapeRegressor(lam=0.01).fit(X, Y)
    for task in range(3):
        alone = ShapeRegressor(lam=0.01).fit(X, Y[:, [task]])
        assert_array_equal(in_turn.coef_[task], alone.coef_, strict=True)
        assert_allclose(in_turn.predict(X)[:, task], alone.predict(X), rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="4 features and y has 3 targets"):
        ShapeRegressor(js.chain(8)).fit(X, Y)


def test_fits_in_threads_leave_later_warnings_alone(rng):
    X, y = rng.normal(size=(15, 4)), rng.normal(size=15)
    has_started, has_ended = [threading.Event(), threading.Event()], threading.Event()

    class Overlapping:
        """As `lams`, it is read within the fit. The first fit to start then ends first."""

        def __init__(self, turn):
            self.turn = turn

        def __array__(self, dtype=None, copy=None):
            has_started[self.turn].set()
            assert (has_ended if self.turn else has_started[1]).wait(120)
            return np.array([0.1])

    def fit(turn):
        assert turn == 0 or has_started[0].wait(120)
        ShapeRegressor(lams=Overlapping(turn), cv=2).fit(X, y)
        has_ended.set()

    with pytest.warns(UserWarning, match="later"):  # noqa: PT031
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(fit, range(2)))
        warnings.warn("later", stacklevel=1)


def test_a_fit_that_stops_short_gives_scikit_learns_warning(rng):
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS"):
        ShapeRegressor(lam=0.01, max_steps=1).fit(rng.normal(size=(15, 4)), rng.normal(size=15))


def test_groups_and_offsets_are_routed(rng):
    X, offset, groups = rng.normal(size=(16, 4)), 5 * rng.normal(size=16), np.arange(16) // 4
    y = X @ [1, 1, -1, -1] + offset + 0.1 * rng.normal(size=16)
    with config_context(enable_metadata_routing=True):
        model = ShapeRegressor(cv=GroupKFold(3), rule="1se").set_fit_request(offset=True)
        options = {"params": {"groups": groups, "offset": offset}, "return_indices": True}
        found = cross_validate(
            model.set_score_request(offset=True),
            X,
            y,
            cv=GroupKFold(4),
            return_estimator=True,
            **options,
        )
    assert found["test_score"].min() > 0.95
    with pytest.warns(UserWarning, match="scored without one"):
        found["estimator"][0].score(X, y)
    rows, fitted = found["indices"]["train"][0], found["estimator"][0]
    options = {"folds": GroupKFold(3), "groups": groups[rows], "rule": "1se"}
    direct = js.regress(js.chain(4), X[rows], (y - offset)[rows], **options)
    assert_allclose(fitted.cv_.scores, direct.cv.scores, rtol=1e-8)
    assert_allclose(fitted.predict(X, offset), direct.predict(X) + offset, rtol=1e-8)
