"""The kernels that `KernelMixture` and `ShrinkageMixture` smooth with.

Any object with `value(x, v)` and `integral(lower, upper, v)` is a kernel too; see the manual's page on your own model.
"""

from jaxpp.kernels.catalogue import Bathtub, Decreasing, Gaussian, Hump, Increasing, Rectangular, VonMises

__all__ = ["Bathtub", "Decreasing", "Gaussian", "Hump", "Increasing", "Rectangular", "VonMises"]
