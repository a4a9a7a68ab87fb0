"""The families of surrogates. Each loads only when it is used, and never by a file's say-so."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    """Where a family's `Learner` and `Predictor` are, as module:class.

    Attributes:
        stacked: Whether the architecture `stack` tries it.
        network: Whether it takes the settings of networks, and streams any number of runs.
    """

    learner: str
    predictor: str
    stacked: bool = False
    network: bool = False


_FIT, _PREDICT = "floodgate_torch.training", "floodgate_torch.surrogates"
_NETWORK = f"{_FIT}.network_fit:NetworkLearner", f"{_PREDICT}.scaled_network:ScaledNetwork"
FAMILIES = {
    "gp": Family(f"{_FIT}.kernel_fit:GpLearner", f"{_PREDICT}.gaussian_process:GpModel", True),
    "polynomial": Family(
        f"{_FIT}.polynomials:PolynomialLearner", f"{_PREDICT}.polynomial:PolynomialModel", True
    ),
    "product": Family(f"{_FIT}.products:ProductLearner", f"{_PREDICT}.product:ProductModel", True),
    "ridge": Family(f"{_FIT}.ridges:RidgeLearner", f"{_PREDICT}.ridge_process:RidgeModel", True),
    "mlp": Family(*_NETWORK, stacked=True, network=True),
    "resmlp": Family(*_NETWORK, network=True),
    "stepper": Family(*_NETWORK, network=True),
    "estimator": Family(f"{_FIT}.estimators:EstimatorLearner", f"{_PREDICT}.estimators:Estimators"),
}
