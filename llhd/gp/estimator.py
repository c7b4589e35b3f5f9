"""What scikit-learn asks of a regressor. Nothing here imports it until it asks."""

from __future__ import annotations

from typing import Any, Self

from llhd._common.containers import Table, as_tensor
from llhd.gp.base import Model


class Regressor(Model):
    """For ``clone``, ``cross_val_score``, ``Pipeline`` and ``GridSearchCV``."""

    _estimator_type = "regressor"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the arguments that would make an unfitted model like this one, for scikit-learn.

        Args:
            deep: has no effect.

        Returns:
            The arguments by name.

        >>> import llhd
        >>> llhd.gp.Emulator(kernel="rbf").get_params()["kernel"]
        'rbf'
        """
        return self._arguments() | {"device": self.device}

    def set_params(self, **changes: Any) -> Self:
        """Change some of the model's arguments, for scikit-learn.

        Args:
            changes: new values by name.

        Returns:
            The model itself, which is then unfitted.

        >>> import llhd
        >>> llhd.gp.Emulator().set_params(seed=3).get_params()["seed"]
        3
        """
        arguments = self.get_params()
        if unknown := sorted(changes.keys() - arguments.keys()):
            raise ValueError(
                f"unknown parameter {unknown[0]!r}; choose from {', '.join(arguments)}"
            )
        if changes:
            self.__dict__ = vars(self._kind()(**arguments | changes))
        return self

    def score(self, x: Table, y: Table, sample_weight: Table | None = None) -> float:
        """Rate the predictions at some runs, for scikit-learn. Failed runs are left out.

        Args:
            x: points ``(q, d)`` in the user's units, or columns by name.
            y: the true outputs there.
            sample_weight: each run's weight. By default they are equal.

        Returns:
            R², averaged over the outputs.

        >>> round(gp.score([[0.5], [1.0]], [0.75, 3.0]), 2)
        1.0
        """
        mean = self.predict(x)
        true = as_tensor(y, "y", self.device)
        if true.numel() != mean.numel() or len(true) != len(mean):
            raise ValueError(f"y has shape {tuple(true.shape)}; give {tuple(mean.shape)}")
        true = true.reshape(len(mean), -1)
        given = 1.0 if sample_weight is None else sample_weight
        weights = as_tensor(given, "sample_weight", self.device).view(-1, 1) * ~true.isnan()
        centre = (weights * true).nansum(0) / weights.sum(0)
        missed = (weights * (true - mean.view_as(true)).square()).nansum(0)
        total = (weights * (true - centre).square()).nansum(0)
        return float((1 - missed / total).where(total > 0, (missed == 0).double()).mean())

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn that ``score`` takes ``sample_weight``.

        Returns:
            Its ``MetadataRequest``.

        >>> gp.get_metadata_routing().score.requests
        {'sample_weight': True}
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params())

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type="regressor",
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(categorical=True, string=True),
        )
