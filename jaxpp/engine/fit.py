"""Data and a model in, a posterior out."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence

from numpy.typing import DTypeLike

from jaxpp.data.arguments import Seed
from jaxpp.data.dataset import Dataset
from jaxpp.engine.devices import Devices
from jaxpp.engine.outcomes import Task
from jaxpp.engine.settings import Settings, derived, seed_words
from jaxpp.engine.tasks import perform
from jaxpp.errors import ConvergenceWarning
from jaxpp.models.protocols import FourMethods
from jaxpp.notes import Kind, texts
from jaxpp.posterior.posterior import Posterior

_CATEGORIES = {Kind.CAUTION: UserWarning, Kind.TROUBLE: ConvergenceWarning}


def fit(
    data: Dataset,
    model: FourMethods | None = None,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Posterior:
    """Compute the posterior of the intensity: in closed form if it has one, and otherwise by sampling.

    Args:
        data: `Events`, `Points`, `Survival`, `Recurrent` or `Panel`.
        model: The prior. The default is `GammaChain()` for `Events`, and `KernelMixture()` for the other types. Any
            object with `prepare`, `init`, `step` and `intensity` works.
        num_chains: The number of chains. The default is from 4 to 64, depending on the model, or 16 times that for each
            GPU. Chains are vectorised, so on small data a few cost nearly as much as dozens.
        num_warmup: The steps at the start of each chain, which tune the proposals and are not kept. The model chooses
            the default.
        num_samples: The draws to keep from each chain. By default, sampling goes on until R-hat is at most 1.01, the
            bulk effective sample size is at least 400, and the chains neither drift nor stand still.
        thinning: The steps between kept draws. By default it rises from 1 as needed to keep the draws within 256 MB.
        seed: An integer or a JAX key. The same call gives the same draws, and fits to different data have
            independent ones.
        dtype: `"float32"` or `"float64"`. The default is float32, unless that is too coarse for the posterior or JAX is
            in 64-bit mode. Results are float64 either way.
        devices: The JAX devices to divide the chains among: a list, a count, or a kind such as `"cpu"`. The default is
            the one given to `jax.default_device`, or else all local ones.
        progress: Whether to show a bar. By default, one appears after two seconds in a terminal or a notebook. A fit
            that is going to take over half a minute says so early, through the logger `"jaxpp"`.
        checkpoint: A file that the run saves itself to as it goes. The same call resumes from it, and gives the draws
            of a run that was never interrupted. A call with other data, model, seed or settings is refused.

    Returns:
        The posterior, which answers queries in the data's units.

    Warns:
        ConvergenceWarning: If the chains have not converged, or a mixture has too few atoms.
        UserWarning: If a default prior cannot follow the data or has missed a burst or a cycle, a covariate separates
            the events or is left out, a few subjects are followed far longer than the others, or counts vary more than
            Poisson counts would.

    Example:
        >>> post = pp.fit(pp.datasets.coal())
        >>> print(post.intensity(1860).mean.round())
        3.0
    """
    settings = Settings.read(num_chains, num_warmup, num_samples, thinning, dtype)
    task = Task(data, model, seed_words(seed))
    (outcome,) = perform([task], settings, devices=devices, progress=progress, checkpoint=checkpoint)
    for kind, category in _CATEGORIES.items():
        for message in texts(outcome.notes, kind):
            warnings.warn(message, category, stacklevel=2)
    return outcome.posterior


def fit_many(
    datasets: Iterable[Dataset] | Dataset,
    model: FourMethods | Sequence[FourMethods | None] | None = None,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    seed: Seed = 0,
    dtype: DTypeLike | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> list[Posterior]:
    """Fit many data sets, or one data set under many models, in shared compiled calls.

    The arguments after the first two are those of `fit`, and hold for each fit. Each has its own random numbers, and
    stops when it has converged. By default most models get 8 chains and about 2,000 draws in all, within 16 MB.

    Args:
        datasets: A sequence of data sets of any types and sizes, or one data set if `model` is a list.
        model: One model for all, or a list with one for each. Models that differ only in their numbers share calls.

    Returns:
        A list with a posterior for each fit, in the order given.

    Warns:
        ConvergenceWarning: Once, naming the fits that fell short.

    Example:
        >>> datasets = [pp.simulate(rate, (0, 1), seed=0) for rate in (50, 100, 200)]
        >>> posts = pp.fit_many(datasets, pp.GammaChain(16))
        >>> len(posts)
        3
    """
    if isinstance(datasets, Mapping) or not isinstance(datasets, Iterable | Dataset):
        raise TypeError(f"datasets must be a list of data sets, not {type(datasets).__name__}.")
    sets = [datasets] if isinstance(datasets, Dataset) else list(datasets)
    models: list = list(model) if isinstance(model, list | tuple) else [model] * len(sets)
    sets = sets * len(models) if len(sets) == 1 else sets
    if len(models) != len(sets):
        raise ValueError(
            f"There are {len(sets):,} data sets and {len(models):,} models. Give one of either, or as many."
        )
    settings = Settings.read(num_chains, num_warmup, num_samples, thinning, dtype)._replace(many=True)
    words = seed_words(seed)
    tasks = [
        Task(data, each, derived(words, index)) for index, (data, each) in enumerate(zip(sets, models, strict=True))
    ]
    outcomes = perform(tasks, settings, devices=devices, progress=progress, checkpoint=checkpoint)
    for kind, category in _CATEGORIES.items():
        if found := [index for index, outcome in enumerate(outcomes) if texts(outcome.notes, kind)]:
            which = ", ".join(map(str, found[:10])) + ", ..." * (len(found) > 10)
            first = " ".join(texts(outcomes[found[0]].notes, kind))
            warnings.warn(
                f"{len(found):,} of {len(tasks):,} fits ({which}) have a warning. The first: {first}",
                category,
                stacklevel=2,
            )
    return [outcome.posterior for outcome in outcomes]
