"""The queries of a `Posterior` that are about the time to an event."""

from jaxpp.data.arguments import Label, Table, Times
from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.views.causes import Causes
from jaxpp.posterior.views.lifetimes import Lifetimes
from jaxpp.posterior.views.view import View


class SurvivalQueries:
    """A part of `Posterior`."""

    _view: View

    def survival(
        self, t: Times, covariates: Table | None = None, *, given: Times | None = None, average: bool = False
    ) -> Estimate:
        """Estimate the probability of having no event, of any cause, from the window's start to each time.

        With a frailty this is for a new subject, and so averages over it, as the next three queries do. Intensities and
        their integrals are for a frailty of 1.

        Args:
            t: Times in the data's units, of any shape.
            covariates: A dict, a row or a frame, matched by name. The default is the data's mean covariates.
            given: For subjects, a time that they are known to have survived to, such as the age at entry.
            average: For subjects, whether to give one curve, which is the average over the rows of `covariates`. Those
                are then the fitted subjects by default. A single row may name only some covariates, such as the
                treatment, and the fitted subjects then supply the others.

        Returns:
            An estimate in the shape of `t`. Several rows of covariates add a first axis, unless they are averaged.

        Example:
            >>> table = pp.datasets.veteran().to_frame()
            >>> post = pp.fit(pp.Survival(table["time"], table["event"], table[["karno"]]), pp.GammaChain())
            >>> lower, upper = post.survival([90, 365], {"karno": 60}).interval(0.9)
            >>> post.survival([90, 180, 365], {"karno": [40, 80]}).mean.shape
            (2, 3)
        """
        if given is None and average is False and not isinstance(self._view, Causes):
            return self._view.given(covariates).mass(self._view.reader.up_to(t), survival=True)
        return Lifetimes(self._view.hazards(), covariates, given, average=average).survival(t)

    def incidence(
        self,
        t: Times,
        covariates: Table | None = None,
        *,
        cause: Label,
        given: Times | None = None,
        average: bool = False,
    ) -> Estimate:
        """For competing causes: estimate the probability of having had the event of one cause by each time.

        This cumulative incidence is the integral of that cause's hazard times the survival from all. The incidences of
        all the causes and the survival add up to 1.

        Args:
            t: Times in the data's units, of any shape.
            covariates: As for `survival`.
            cause: Its label in the data's `outcome`.
            given: As for `survival`.
            average: As for `survival`.

        Returns:
            An estimate in the shape of `t`. Several rows of covariates add a first axis, unless they are averaged.

        Example:
            >>> table = pp.datasets.mgus2().to_frame()
            >>> post = pp.fit(pp.Survival.from_outcomes(table["time"], table["outcome"], censored="censored"))
            >>> print(post.incidence(240, cause="progression").mean.round(1))
            0.1
        """
        if not isinstance(view := self._view, Causes):
            raise ValueError("Only a fit to Survival.from_outcomes has incidences. For one cause, use 1 - survival.")
        return Lifetimes(view.hazards(), covariates, given, average=average).incidence(
            t, view.data.causes.index(view.find(cause))
        )

    def restricted_mean(
        self, t: Times, covariates: Table | None = None, *, given: Times | None = None, average: bool = False
    ) -> Estimate:
        """For subjects: estimate the mean of the time to the event, if that is cut off at `t`.

        This is the area under the survival curve up to `t`. A difference between two arms is the time that a treatment
        gains, whether or not the hazards are proportional.

        Args:
            t: Times in the data's units, of any shape.
            covariates: As for `survival`.
            given: As for `survival`. The result still counts from 0, so take `given` from it for the time that remains.
            average: As for `survival`.

        Returns:
            An estimate in the shape of `t`. Several rows of covariates add a first axis, unless they are averaged.

        Example:
            >>> table = pp.datasets.veteran().to_frame()
            >>> post = pp.fit(pp.Survival(table["time"], table["event"], table[["karno"]]), pp.GammaChain())
            >>> days = post.restricted_mean(365, {"karno": [40, 80]})
            >>> print((days[1] - days[0]).probability_above(60) > 0.95)
            True
        """
        return Lifetimes(self._view.hazards(), covariates, given, average=average).restricted_mean(t)

    def median_survival(
        self, covariates: Table | None = None, *, given: Times | None = None, average: bool = False
    ) -> Estimate:
        """For subjects: estimate the time at which the survival curve falls to a half.

        It is infinite in a draw whose curve is still above a half at the end of follow-up. So read the estimate's
        `median` and `interval`, since one such draw makes its `mean` infinite.

        Args:
            covariates: As for `survival`.
            given: As for `survival`.
            average: As for `survival`.

        Returns:
            An estimate of one number, or of one for each row of covariates unless they are averaged.

        Example:
            >>> table = pp.datasets.veteran().to_frame()
            >>> post = pp.fit(pp.Survival(table["time"], table["event"], table[["karno"]]), pp.GammaChain())
            >>> print(post.median_survival({"karno": 60}).median.round(-1))
            80.0
        """
        return Lifetimes(self._view.hazards(), covariates, given, average=average).median()
