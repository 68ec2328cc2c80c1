"""The estimators, by name."""

from torchgom._messages import InputError, listing
from torchgom.estimators.bayes import Bayes
from torchgom.estimators.estimator import Estimator
from torchgom.estimators.jml import JointLikelihood
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import Spectral

ESTIMATORS: dict[str, type[Estimator]] = {"spectral": Spectral, "bayes": Bayes, "jml": JointLikelihood}


def estimator_for(settings: Settings) -> Estimator:
    """The estimator that `settings` name, once it has accepted them."""
    if settings.method not in tuple(ESTIMATORS):
        raise InputError(f"method must be one of {listing(ESTIMATORS)}; got {settings.method!r}.")
    estimator = ESTIMATORS[settings.method](settings)
    if isinstance(settings.n_profiles, int):
        estimator.check(settings.n_profiles)
    return estimator
