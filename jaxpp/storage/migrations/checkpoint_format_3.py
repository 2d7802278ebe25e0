"""A fit in a checkpoint from before format 4, under the names that its draws have now.

The states of `LogGaussian`, and of regression under `GammaChain`, were in the coordinates of another approximation.
They are left under their old names, so that new chains warm up and add to the draws.
"""

import numpy as np

from jaxpp.storage.checkpoints import SavedRun

_KEPT = {"draw": "draw.log_levels", "draw.frailty": "draw.likelihood.frailty"}
_INFO = {"growth": "averaged"}


def migrate(run: SavedRun) -> SavedRun:
    """The old names stay beside the new, since other models still use them."""
    kept, sums = run.kept, run.info_sums
    if kept is not None:
        kept = {new: kept[old] for old, new in _KEPT.items() if old in kept} | kept
        if "draw" in kept:  # It had no coefficients.
            kept["draw.coefficients"] = np.empty((*kept["draw"].shape[:2], 0))
    is_of_map = "length_gradient" in sums and "growth" in sums
    return run._replace(
        kept=kept, info_sums={_INFO.get(name, name): sums[name] for name in sums} if is_of_map else sums
    )
