"""The estimators, by name."""

from dataclasses import replace

from torchgom._messages import InputError, listing
from torchgom.encoding.observations import Groups
from torchgom.estimators.bayes import Bayes
from torchgom.estimators.estimator import Estimator
from torchgom.estimators.jml import JointLikelihood
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import Spectral
from torchgom.families import FAMILIES

ESTIMATORS: dict[str, type[Estimator]] = {"spectral": Spectral, "bayes": Bayes, "jml": JointLikelihood}


def estimator_for(settings: Settings) -> Estimator:
    """The estimator that `settings` name, once it has accepted them."""
    if settings.method not in tuple(ESTIMATORS):
        raise InputError(f"method must be one of {listing([*ESTIMATORS, 'auto'])}; got {settings.method!r}.")
    estimator = ESTIMATORS[settings.method](settings)
    if isinstance(settings.n_profiles, int):
        estimator.check(settings.n_profiles)
    return estimator


def models_of(settings: Settings, items: Groups | None = None) -> list[Settings]:
    """Those that `settings` leave to choose from, the simplest first, once their estimators have accepted them.

    Under method="auto", a link other than the default is tried only if some of the `items` are ordered.
    """
    kinds, sizes = [(settings.method, settings.link)], settings.n_profiles
    if settings.method == "auto":
        given = settings.response_family
        families = [x for x in FAMILIES if x.name == given.name] if given.is_linear else [given]
        families = [x for x in families if x is given or items is None or items.n_ordered]
        kinds = [(method, x.link) for x in families for method in ("spectral", "bayes") if method in x.methods]
    models = [
        replace(settings, n_profiles=k, method=method, link=link)
        for k in (sizes if isinstance(sizes, list) else [sizes])
        for method, link in kinds
    ]
    return [estimator_for(model).settings for model in models]
