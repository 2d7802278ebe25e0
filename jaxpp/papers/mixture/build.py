"""Assembling a mixture's problem from data and the user's arguments."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpp.data.subject_data import SubjectData
from jaxpp.errors import DataError
from jaxpp.models.coefficients import coefficients_of
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.forms import form_for
from jaxpp.papers.mixture.arguments import Arguments, Structure
from jaxpp.papers.mixture.exposure import exposure_of, typical_exposure, width_range
from jaxpp.papers.mixture.family import Frame
from jaxpp.papers.mixture.hyperpriors import Hyperpriors, hyperpriors
from jaxpp.papers.mixture.likelihood.at_risk import Nodes
from jaxpp.papers.mixture.likelihood.relative_risks import RelativeRisks
from jaxpp.papers.mixture.margin import dilution, margins
from jaxpp.papers.mixture.observed import Observed
from jaxpp.papers.mixture.pilot import Pilot
from jaxpp.papers.mixture.rows import LaidOut, lay_out
from jaxpp.papers.mixture.samplers import blocked, stick, urn
from jaxpp.papers.mixture.samplers.target import Proportional, Quadrature, Starts, Target
from jaxpp.papers.mixture.setups.blocked import FEWEST_FOR_HMC, BlockedSetup, MarginalSetup
from jaxpp.papers.mixture.setups.setup import Parts, Setup, expected_clusters, mask
from jaxpp.papers.mixture.setups.stick import StickSetup
from jaxpp.papers.mixture.setups.urn import UrnSetup
from jaxpp.papers.mixture.shape import shape_of, tabulate_scale
from jaxpp.papers.mixture.smoothing import Smoothing, has_default_width, likely_spread, smoothing, takes_theta
from jaxpp.papers.mixture.start import Seeds, as_starts, starts_no_narrower

SETUPS: dict[str, Setup] = {setup.name: setup for setup in (UrnSetup(), BlockedSetup(), StickSetup())}
# Up to this many events "auto" may take the sampler that truncates nothing. It needs the exposure of an atom for every
# event, so the limit is lower where that is costly.
_MOST_FOR_URN, _MOST_FOR_URN_AT_RISK = 256, 48


class Problem(NamedTuple):
    setup: Setup  # says which sampler this is for. As structure, it is known when compiling.
    sampling: urn.Problem | blocked.Problem | stick.Problem  # that sampler's own problem
    frame: Frame  # leads back to the user's units

    @property
    def target(self) -> Target:
        return self.sampling.target

    @property
    def has_marginal_hmc(self) -> bool:
        return self.setup.has_marginal_hmc(self.sampling)


class Anchor(NamedTuple):
    """Other data, whose defaults a fit takes over."""

    observed: Observed
    problem: Problem
    for_prior_draws: bool  # whether the data are drawn from the prior, so that all must share one sampler


def build(arguments: Arguments, observed: Observed, anchor: Anchor | None) -> Problem:
    """On smooth data, labels hold the urn back. So `"auto"` prefers the sampler without them, wherever that works."""
    setup = choose_setup(arguments, observed)
    if arguments.sampler == "auto" and isinstance(setup, UrnSetup) and observed.events > FEWEST_FOR_HMC:
        problem = _build(BlockedSetup(for_urn=True), arguments, observed, anchor)
        if isinstance(problem.setup, MarginalSetup):
            return problem
    return _build(setup, arguments, observed, anchor)


def _build(setup: Setup, arguments: Arguments, observed: Observed, anchor: Anchor | None) -> Problem:
    """Resolve the defaults one after another, since each depends on those before."""
    data, proportional = observed.data, not takes_theta(arguments.kernel)
    normalised, anchored = arguments.total_count is not None, None if anchor is None else anchor.problem.target
    if not proportional and data.covariate_sets and not isinstance(data, SubjectData):
        raise DataError("A raster or marks multiply the intensity, so the kernel must take just (x, v).")

    # The time scale, the kernel and the base.
    like = observed if anchor is None else anchor.observed
    if _may_rescale_time(arguments, observed):
        time_scale = like.best_time_scale()
        observed, like = observed.rescaled(time_scale), like.rescaled(time_scale)
    pilot = Pilot(like)
    kernel = smoothing(arguments.kernel, like, pilot)
    margin = margins(like, kernel, pilot, rescaled=normalised) if arguments.base is None else np.zeros(observed.axes)
    shape = shape_of(arguments.base, observed, kernel, margin, skip_gaps=normalised)

    # The exposure, at the host's guess of any coefficients.
    exposed = exposure_of(observed, kernel, proportional=proportional, panels=arguments.structure.panels)
    coefficients = coefficients_of(arguments.coefficients, data, proportional=proportional)
    if coefficients is not None and anchored is not None and anchored.coefficients is not None:
        coefficients = coefficients._replace(prior=anchored.coefficients.prior)
    theta = np.empty(0) if coefficients is None else np.asarray(coefficients.centre)
    form = kernel.form if proportional else dataclasses.replace(kernel.form, theta=as_leaf(theta))
    risks = None if exposed.at_risk is None else RelativeRisks.of(data, exposed.design)
    typical_risks = np.empty(0) if risks is None else risks.on_host(theta)
    region, mean_exposure = typical_exposure(exposed, typical_risks, form, shape, normalised=normalised)

    # The mass and the scale, and then the events and their starting clusters.
    priors = hyperpriors(
        arguments, observed, kernel, mean_exposure, dilution(like, margin), None if anchored is None else anchored.prior
    )
    lookup = (
        None if arguments.relative_scale is None else tabulate_scale(arguments.relative_scale, shape, observed, kernel)
    )
    laid_out = lay_out(observed, bundled=setup.bundles and arguments.structure.bundled, proportional=proportional)
    seeds = Seeds(observed, laid_out.rows, laid_out.source, shape.base, lookup)
    spread = likely_spread(arguments.kernel, like, kernel, pilot)
    kernel, headroom = kernel._replace(form=form), _headroom(observed, spread, priors, margin)
    slots, starts = _slots_and_starts(
        setup, arguments.atoms, observed.events, laid_out, seeds, kernel, priors, headroom
    )

    target = Target(
        rows=laid_out.rows,
        events=as_leaf(observed.events),
        kernel=form,
        exposure=region,
        coefficients=coefficients,
        proportional=Proportional(risks, exposed.at_risk) if risks and exposed.at_risk and coefficients else None,
        base=shape.base,
        relative_scale=lookup,
        quadrature=None,
        prior=priors.prior,
        slots=slots,
        starts=starts,
        supported_widths=as_leaf(np.array([max(exposed.narrowest, kernel.supported[0]), kernel.supported[1]])),
    )
    quadrature = Quadrature(as_leaf(shape.nodes), as_leaf(shape.weights))
    structure = arguments.structure
    if anchor is not None and anchor.for_prior_draws:  # They can be of any width, so by default they keep the labels.
        structure = structure_of(anchor.problem)._replace(labels=structure.labels is not False)
    parts = Parts(observed, laid_out.layout, quadrature, priors.mass.value, arguments.atoms, structure, spread)
    means = np.concatenate([np.empty(0), *(each.mean for each in data.covariate_sets)])
    widths = width_range(float(form.width), kernel.prior, observed.length.max())
    frame = Frame(kernel.atom_origin, shape.limits, bool(margin.any()), means, observed.time_scale, widths)
    setup, sampling = setup.refined(setup.assemble(target, parts), parts)
    if isinstance(setup, MarginalSetup) and spread and priors.prior.learned.width:
        widened = starts_no_narrower(starts, kernel, 2 * spread / kernel.spread(like))
        sampling = sampling._replace(target=sampling.target._replace(starts=widened))
    return Problem(setup, sampling, frame)


def structure_of(problem: Problem) -> Structure:
    """Return the choices that were made for a problem."""
    sampling = problem.sampling
    return Structure(
        bundled=not isinstance(sampling, urn.Problem) and sampling.layout.bundled,
        panels=isinstance(problem.target.exposure, Nodes),
        marginal_hmc=problem.has_marginal_hmc,
        labels=not isinstance(problem.setup, MarginalSetup),
        splits=isinstance(sampling, urn.Problem) and sampling.splits is not None,
    )


def _may_rescale_time(arguments: Arguments, observed: Observed) -> bool:
    """It may not if the user has said anything about the prior in their own units."""
    left_to_us = has_default_width(arguments.kernel) and arguments.base is None and arguments.relative_scale is None
    return left_to_us and arguments.total_count is None and observed.on_line and not observed.closed


def choose_setup(arguments: Arguments, observed: Observed) -> Setup:
    """The urn visits the events one after another, so `"auto"` avoids it on an accelerator."""
    if arguments.sampler in SETUPS:
        return SETUPS[arguments.sampler]
    data = observed.data
    costly = isinstance(data, SubjectData) or data.covariate_sets or getattr(data, "exposure_map", None)
    few = observed.events <= (_MOST_FOR_URN_AT_RISK if costly else _MOST_FOR_URN)
    return UrnSetup() if few and arguments.atoms is None and form_for() == "cpu" else BlockedSetup()


def _headroom(observed: Observed, spread: float | None, priors: Hyperpriors, margin: np.ndarray) -> float:
    """Thousands of points in tight clusters tend to need more mass than its prior expects, and a second run is slow.

    A base without a margin must get none. Its fits resume from checkpoints of format 1, whose slots had none.
    """
    crowded = observed.axes > 1 and observed.events > 2000 and spread is not None and spread < 0.02
    return 1.5 if crowded and priors.prior.learned.mass and margin.any() else 1.0


def _slots_and_starts(
    setup: Setup,
    atoms: int | None,
    events: float,
    laid_out: LaidOut,
    seeds: Seeds,
    kernel: Smoothing,
    priors: Hyperpriors,
    headroom: float,
) -> tuple[Array, Starts]:
    """Make room for the starting clusters and `headroom` times the starting mass, unless the user fixed the slots."""
    given, mass, learned = setup.given_slots(atoms), priors.mass.value, priors.prior.learned
    count = given or setup.first_slots(headroom * mass, events, learned=learned.mass, bundled=laid_out.layout.bundled)
    found = seeds.clusterings(kernel.form, min(expected_clusters(mass, events), count / 2))
    clusters = max(each.labels.max(initial=0) + 1 for each in found)
    if given is None and clusters > count // 2 + 1:
        count = max(clusters, setup.bucket(2 * clusters, events))
    if clusters > count:
        raise ValueError(
            f"{count:,} atoms cannot reach every event with this kernel: that takes about {clusters:,}. "
            "Raise `atoms` or leave it unset, or widen the kernel."
        )
    slots, free = mask(count), (priors.mass.free, priors.scale.free)
    return slots, as_starts(found, len(slots), len(laid_out.rows.counts), kernel, free, learned)
