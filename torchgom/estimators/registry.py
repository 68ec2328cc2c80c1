"""The methods, by name."""

from torchgom._messages import InputError, listing
from torchgom.estimators.bayes import Bayes
from torchgom.estimators.jml import JointLikelihood
from torchgom.estimators.method import Method
from torchgom.estimators.settings import Settings

METHODS: dict[str, type[Method]] = {"spectral": Method, "bayes": Bayes, "jml": JointLikelihood}


def method_of(settings: Settings) -> Method:
    """The method that `settings` name, once it has accepted them."""
    if settings.method not in tuple(METHODS):
        raise InputError(f"method must be one of {listing(METHODS)}; got {settings.method!r}.")
    method = METHODS[settings.method](settings)
    method.check(settings.n_profiles if isinstance(settings.n_profiles, int) else None)
    return method
