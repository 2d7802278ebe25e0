"""The terms that `jaxpp.Additive` adds up. Each multiplies the rate by a factor, whose log is 0 on average."""

# The rest of this package is one approximation and one sampler, for any sum of terms under any likelihood.
from jaxpp.terms.catalogue import Cycle, Field, Groups, Smooth, Trend

__all__ = ["Cycle", "Field", "Groups", "Smooth", "Trend"]
