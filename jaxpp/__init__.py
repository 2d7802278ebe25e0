"""Nonparametric Bayesian inference for Poisson processes, in JAX."""

from jaxpp import datasets, kernels, terms
from jaxpp.data.count_table import Counts
from jaxpp.data.events import Events
from jaxpp.data.follow_up import Panel, Recurrent, Survival
from jaxpp.data.points import Points
from jaxpp.data.simulate import simulate
from jaxpp.data.tables.table import read_table
from jaxpp.engine.fit import fit, fit_many
from jaxpp.engine.sample import sample
from jaxpp.errors import ConvergenceWarning, DataError
from jaxpp.papers.gamma_chain.model import GammaChain
from jaxpp.papers.gamma_process.model import GammaProcess
from jaxpp.papers.independent_gamma.model import IndependentGamma
from jaxpp.papers.log_gaussian.model import LogGaussian
from jaxpp.papers.mixture.shrinkage import ShrinkageMixture
from jaxpp.papers.mixture.weighted import KernelMixture
from jaxpp.papers.voronoi.model import VoronoiSteps
from jaxpp.posterior.diagnostics.frame import diagnose
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.posterior import Posterior, load
from jaxpp.studies import metrics
from jaxpp.studies.calibration import calibrate
from jaxpp.studies.cohort import Cohort
from jaxpp.studies.comparison import compare
from jaxpp.studies.poisson_process import PoissonProcess
from jaxpp.studies.simulation import study
from jaxpp.studies.summary import plot_study, summarise
from jaxpp.terms.additive.model import Additive

__version__ = "0.1.0"
__all__ = [
    "Additive",
    "Cohort",
    "ConvergenceWarning",
    "Counts",
    "DataError",
    "Estimate",
    "Events",
    "GammaChain",
    "GammaProcess",
    "IndependentGamma",
    "KernelMixture",
    "LogGaussian",
    "Panel",
    "Points",
    "PoissonProcess",
    "Posterior",
    "Recurrent",
    "ShrinkageMixture",
    "Survival",
    "VoronoiSteps",
    "calibrate",
    "compare",
    "datasets",
    "diagnose",
    "fit",
    "fit_many",
    "kernels",
    "load",
    "metrics",
    "plot_study",
    "read_table",
    "sample",
    "simulate",
    "study",
    "summarise",
    "terms",
]
