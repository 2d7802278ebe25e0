"""The command's pictures of one fit, or of several groups together."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxpp as pp

_MOST_WITH_BANDS, _MOST_NAMED = 6, 20


def draw(posteriors: Mapping[str, pp.Posterior], asked: Mapping[str, Any], title: str | None, *, grouped: bool) -> Any:
    """Return a figure that no window shows. `asked` has the arguments of `Posterior.plot`."""
    from matplotlib.figure import Figure

    first = next(iter(posteriors.values()))
    if grouped or isinstance(first.data, pp.Points) or asked["kind"] in ("survival", "incidence"):
        return _by_pyplot(posteriors, asked, title, grouped=grouped)
    figure = Figure(figsize=(7, 3.8), layout="constrained")  # One curve does not need pyplot, which is slow to import.
    first.plot(figure.subplots(), **asked).set_title(title or "", loc="left")
    return figure


def draw_panels(posterior: pp.Posterior, asked: Mapping[str, Any]) -> Any:
    """The same for the coefficients, or the effects or the forecast of an additive fit."""
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    figure: Any = posterior.plot(**asked).figure
    plt.close(figure)
    return figure


def _by_pyplot(
    posteriors: Mapping[str, pp.Posterior], asked: Mapping[str, Any], title: str | None, *, grouped: bool
) -> Any:
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    first = next(iter(posteriors.values()))
    if grouped:
        figure = _maps(posteriors) if isinstance(first.data, pp.Points) else _curves(posteriors, asked)
    else:
        ax: Any = first.plot(**asked)
        ax.set_title(title or ax.get_title("left"), loc="left")
        figure = ax.figure
    plt.close(figure)
    return figure


def _curves(posteriors: Mapping[str, pp.Posterior], asked: Mapping[str, Any]) -> Any:
    """Each group gets a colour. Among many, bands would hide one another."""
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    figure, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
    palette = plt.get_cmap("tab10" if len(posteriors) <= 10 else "tab20")
    ends: list[float] = []
    colours = [palette(index % palette.N) for index in range(len(posteriors))]
    for posterior, colour in zip(posteriors.values(), colours, strict=True):
        ends += posterior.plot(ax, color=colour, **asked).get_xlim()
    for layer in list(ax.collections):
        if isinstance(layer, LineCollection) or len(posteriors) > _MOST_WITH_BANDS:  # A pooled rug says nothing.
            layer.remove()
    ax.set_xlim(min(ends), max(ends))
    ax.legend([], [], frameon=False)
    if len(posteriors) <= _MOST_NAMED:
        handles = [Line2D([], [], color=colour, linewidth=2) for colour in colours]
        figure.legend(handles, map(_plain, posteriors), loc="outside right upper", frameon=False, fontsize="small")
    return figure


def _maps(posteriors: Mapping[str, pp.Posterior]) -> Any:
    import matplotlib.pyplot as plt

    columns = int(np.ceil(len(posteriors) ** 0.5))
    rows, size = -(-len(posteriors) // columns), min(4.8, 40 / columns)
    figure = plt.figure(figsize=(size * columns, 0.8 * size * rows), layout="compressed")
    for index, (name, posterior) in enumerate(posteriors.items()):
        posterior.plot(figure.add_subplot(rows, columns, index + 1)).set_title(_plain(name), loc="left")
    return figure


def _plain(name: str) -> str:
    return name.replace("$", r"\$")
