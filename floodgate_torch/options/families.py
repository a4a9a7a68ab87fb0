"""The registry of the families of surrogates.

A family is imported only when it is used. A checkpoint can name a family here, but no module.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Family:
    """One entry of the registry.

    Attributes:
        predictor: Its subclass of `Predictor`, as module:class.
        stacked: Whether the architecture `stack` tries it. They are tried in the order below.
        network: Whether it takes the settings of networks, and streams any number of runs.
    """

    predictor: str
    stacked: bool = False
    network: bool = False


_PACKAGE = "floodgate_torch.surrogates.families"
FAMILIES = {
    "gp": Family(f"{_PACKAGE}.gp:GpModel", stacked=True),
    "polynomial": Family(f"{_PACKAGE}.polynomial:PolynomialModel", stacked=True),
    "product": Family(f"{_PACKAGE}.product:ProductModel", stacked=True),
    "ridge": Family(f"{_PACKAGE}.ridge:RidgeModel", stacked=True),
    "mlp": Family(f"{_PACKAGE}.network:ScaledNetwork", stacked=True, network=True),
    "resmlp": Family(f"{_PACKAGE}.network:ScaledNetwork", network=True),
    "stepper": Family(f"{_PACKAGE}.network:ScaledNetwork", network=True),
    "module": Family(f"{_PACKAGE}.module:UserNetwork", network=True),
    "continued": Family(f"{_PACKAGE}.continued:NestedStack"),
    "estimator": Family(f"{_PACKAGE}.estimator:Estimators"),
}
