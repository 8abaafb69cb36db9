"""scikit-learn estimators, which the `sklearn` extra installs. They compute in float64."""

try:
    from sklearn.base import BaseEstimator  # noqa: F401
    from sklearn.utils import Tags  # noqa: F401
except ImportError as error:
    raise ImportError(
        'jaxshape.estimators needs the sklearn extra: pip install "scikit-learn>=1.6".'
    ) from error

from jaxshape.estimators.clustering import ConvexClustering
from jaxshape.estimators.factors import FactorClassifier, FactorRegressor
from jaxshape.estimators.linear import ShapeClassifier, ShapeRegressor
from jaxshape.support.compatibility import pickle_as_exported as _pickle_as_exported

__all__ = [
    "ConvexClustering",
    "FactorClassifier",
    "FactorRegressor",
    "ShapeClassifier",
    "ShapeRegressor",
]
_pickle_as_exported(__name__)
