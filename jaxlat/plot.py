"""Pictures of surrogates, designs, frequency sets, convergence, weights and losses.

They need matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes. Further
keywords go to matplotlib.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Integer, Real

from jaxlat._core.arguments.checks import as_count, require_type
from jaxlat._core.arguments.hints import Convertible, Count, Scalar
from jaxlat._core.tracing.modes import to_device, to_host
from jaxlat._core.tracing.sizes import ceil_divide
from jaxlat._lattice.designs.frequencies import Frequencies, require_frequencies
from jaxlat._lattice.designs.lattice import Design, Subsample, require_design
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import Weights
from jaxlat._surrogate.basis.basis import (
    Basis,
    basis_record,
    count_stack_axes,
    input_warp_of,
    output_warp_of,
)
from jaxlat._surrogate.basis.summary import QUARTERS
from jaxlat._surrogate.domain.chart import chart_of
from jaxlat._surrogate.domain.domains import input_labels
from jaxlat._surrogate.model.effects import main_effects, quantile_grid
from jaxlat._surrogate.model.posterior import (
    Posterior,
    checked_level,
    surrogate_of,
    validate_samples,
)
from jaxlat._surrogate.model.selection import (
    name_output,
    name_term,
    pick_output,
    real_output,
    select_inputs,
    select_outputs,
)
from jaxlat._surrogate.model.surrogate import Surrogate, surrogate_record, variance_parts
from jaxlat._tuning.tuning import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "design",
    "effects",
    "frequencies",
    "history",
    "sobol",
    "spectrum",
    "validation",
    "weights",
]

# A key, an index or a slice into a prediction, or a tuple of them. None stands for all outputs.
Output = Hashable | slice | Integer[ArrayLike, "..."] | Convertible
Coordinates = Sequence[Count] | Integer[jax.Array | np.ndarray, "2"]

_MAX_BACKGROUND = 20_000  # the points of the largest lattice that is drawn behind a subsample
# The markers of a design share this area, in square points, and each stays within these bounds.
_TOTAL_MARKER_AREA = 6000
_LEAST_MARKER_AREA = 0.5
_MOST_MARKER_AREA = 16
_UNIT_LIMITS = (-0.02, 1.02)  # with room for markers on the boundary
_BAR_HEIGHT = 0.4  # each input has a row of height 1, with two bars
_MAX_NAMED_OUTPUTS = 12
_CLOSEST_TICKS = 2.5  # names of outputs may be this many times closer than their even spacing
_MARKERS: dict[str, Any] = {"marker": "o", "linestyle": "none"}
_CURVE_POINTS = 201
_GRID_ALPHA = 0.3
_BAND_ALPHA = 0.2
_DRAWS = 100  # they place the ends of a 90% interval to a fifth of a standard deviation
_LEAST_WEIGHT = 1e-8  # smaller weights of a basis are drawn here, as a logarithmic axis has no zero


def _get_axes(ax: Axes | None) -> Any:
    """Return the caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "jaxlat.plot needs matplotlib: pip install matplotlib", name="matplotlib"
        ) from error
    _, new_axes = plt.subplots(layout="constrained")
    return new_axes


def _project(rows: ArrayLike, coordinates: Coordinates) -> list[np.ndarray]:
    """Return the columns to draw. In one dimension they are the only one, and zeros."""
    rows = np.asarray(rows)
    count, dim = rows.shape
    if dim == 1:
        return [rows[:, 0], np.zeros(count)]
    return [rows[:, as_count(j, "coordinates", 0, dim - 1)] for j in coordinates]


def _label_axes(ax: Axes, style: dict[str, object], **labels: str) -> Axes:
    """Set the labels of the axes, and add a legend if the caller's style has a label."""
    ax.set(**labels)
    if "label" in style:
        ax.legend()
    return ax


def design(
    design: Design,
    coordinates: Coordinates = (0, 1),
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Two coordinates of the points. A subsample is drawn over its lattice, if that is small.

    Args:
        design: A `Lattice` or a `Subsample`.
        coordinates: The two coordinates to draw, counted from 0.
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``scatter``.

    Returns:
        The axes.

    >>> jl.plot.design(jl.Lattice(89, [1, 55])).get_xlabel()
    'x[0]'
    """
    require_design(design)
    ax = _get_axes(ax)
    points = _project(design.points(), coordinates)
    if isinstance(design, Subsample) and design.lattice.n <= _MAX_BACKGROUND:
        background = _project(design.lattice.points(), coordinates)
        ax.scatter(*background, s=2, c="0.75", linewidths=0)
    area = np.clip(_TOTAL_MARKER_AREA / design.size, _LEAST_MARKER_AREA, _MOST_MARKER_AREA)
    ax.scatter(*points, **{"s": area, "linewidths": 0} | style)
    ax.set(xlim=_UNIT_LIMITS, ylim=_UNIT_LIMITS, aspect="equal")
    return _label_axes(ax, style, xlabel=f"x[{coordinates[0]}]", ylabel=f"x[{coordinates[1]}]")


def frequencies(
    freqs: Frequencies,
    coordinates: Coordinates = (0, 1),
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """The projection of a frequency set on two coordinates.

    Args:
        freqs: The set.
        coordinates: The two coordinates to draw, counted from 0.
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``scatter``.

    Returns:
        The axes.

    >>> jl.plot.frequencies(jl.Frequencies.from_array([[0, 0], [1, 2]])).get_ylabel()
    'h[1]'
    """
    require_frequencies(freqs, allow_empty=True)
    ax = _get_axes(ax)
    points = _project(freqs.to_array(), coordinates)
    ax.scatter(*points, **{"s": 10, "marker": "s"} | style)
    ax.locator_params(integer=True)
    return _label_axes(ax, style, xlabel=f"h[{coordinates[0]}]", ylabel=f"h[{coordinates[1]}]")


def convergence(
    samples: Real[ArrayLike, " runs"] | Convertible,
    errors: Real[ArrayLike, " runs *curves"] | Convertible,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Errors against numbers of samples, on logarithmic axes.

    Args:
        samples: The number of samples in each run.
        errors: The error of each run.
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``loglog``.

    Returns:
        The axes.

    >>> jl.plot.convergence([100, 1000], [1e-2, 1e-4], label="kernel").get_yscale()
    'log'
    """
    ax = _get_axes(ax)
    ax.loglog(np.asarray(samples), np.asarray(errors), **{"marker": "o"} | style)
    ax.grid(alpha=_GRID_ALPHA)
    return _label_axes(ax, style, xlabel="samples", ylabel="L2 error")


def weights(
    space: Korobov | Weights | Basis, *, top: Count = 20, ax: Axes | None = None, **style: object
) -> Axes:
    """The weight of each coordinate, on a logarithmic axis.

    A space shows its gamma_j. A basis shows `Basis.by_input`, with a row for each input, the
    heaviest first. Each output and each member of a stack has a dot, and a stroke marks their
    median. If any range is warped, a panel on the right shows where its quartiles lie.

    Args:
        space: A `Korobov` space, its weights, or a `Basis` such as a surrogate's.
        top: The most inputs of a basis to show.
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``semilogy``, or its ``semilogx`` for a basis.

    Returns:
        The axes.

    >>> len(jl.plot.weights(jl.ProductWeights([1.0, 0.1, 0.01])).lines)
    1
    >>> domain = jl.Inputs({"a": (0, 1), "b": (0, 1)})
    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1], domain, 16)
    >>> [label.get_text() for label in jl.plot.weights(s.basis).get_yticklabels()]
    ['b', 'a']
    """
    if isinstance(space, Basis):
        return _draw_basis(space, top, ax, style)
    family = space.weights if isinstance(space, Korobov) else space
    require_type(family, Weights, "space", "a Korobov space, its weights, or a surrogate's .basis")
    ax = _get_axes(ax)
    ax.semilogy(np.asarray(family.gamma), **{"marker": "o", "linestyle": ""} | style)
    ax.locator_params(axis="x", integer=True)
    return _label_axes(ax, style, xlabel="coordinate", ylabel="weight")


def _draw_basis(basis: Basis, top: Count, ax: Axes | None, style: dict[str, Any]) -> Axes:
    """Draw the weights of a basis's inputs, and their warps if there are any."""
    summary = basis.by_input()
    axis = count_stack_axes(basis_record(basis))
    # The outputs and the members of a stack all go on one last axis.
    weights = np.moveaxis(_to_numpy(summary.weights), axis, 0).reshape(basis.dim, -1)
    quartiles = np.moveaxis(_to_numpy(summary.quartiles), (axis, axis + 1), (0, 1))
    quartiles = quartiles.reshape(len(QUARTERS), basis.dim, -1)
    shown = _find_largest(np.median(weights, axis=1), top)
    count = weights.shape[1]
    rows = np.arange(len(shown))
    heights = rows[:, None] + _BAR_HEIGHT * ((np.arange(count) + 0.5) / count - 0.5)
    dots = {"marker": "o", "linestyle": "", "markeredgewidth": 0}
    if count > 1:
        dots |= {"markersize": 4, "alpha": max(count**-0.25, 0.15)}

    ax = _get_axes(ax)
    weights = np.maximum(weights[shown], _LEAST_WEIGHT)
    ax.semilogx(weights.ravel(), heights.ravel(), **dots | style)
    if count > 1:
        ax.plot(np.median(weights, axis=1), rows, "k|", markersize=12)
    ax.set_yticks(rows, [input_labels(basis.domain)[j] for j in shown])
    ax.grid(alpha=_GRID_ALPHA)
    ax.set(ylim=(len(shown) - 0.5, -0.5))

    chart = chart_of(basis.domain)
    fractions = (quartiles - chart.origin[:, None]) / chart.width[:, None]
    fractions = np.where(chart.ranged[:, None], fractions, np.nan)[:, shown]
    if input_warp_of(basis_record(basis)) is not None and chart.ranged[shown].any():
        _draw_quartiles(ax, fractions, heights, dots)
    xlabel = "share of the prior variance"
    if (weights == _LEAST_WEIGHT).any():
        xlabel += f", from {_LEAST_WEIGHT:g} up"
    return _label_axes(ax, style, xlabel=xlabel, ylabel=_name_input_axis(len(shown), basis.dim))


def _draw_quartiles(
    ax: Axes, fractions: np.ndarray, heights: np.ndarray, dots: dict[str, Any]
) -> None:
    """Draw the quartiles (3, inputs, outputs), as fractions of their ranges, beside the axes."""
    panel = _add_panel(ax)
    for own, colour in zip(fractions, ["C1", "C2", "C4"], strict=True):
        panel.plot(own.ravel(), heights.ravel(), color=colour, **dots)
    panel.set_xticks([0, *QUARTERS, 1], ["lower", "¼", "½", "¾", "upper"])
    panel.set_yticks(np.arange(len(heights)), [""] * len(heights))
    panel.grid(alpha=_GRID_ALPHA)
    panel.set(xlim=_UNIT_LIMITS, ylim=ax.get_ylim(), xlabel="quartiles of the warp")


def _add_panel(ax: Any) -> Axes:
    """Give the right part of the axes' place to new axes, as a colour bar does."""
    place = ax.get_subplotspec()
    if place is None:  # the axes are in no grid
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.55 * width, height))
        return ax.figure.add_axes((left + 0.6 * width, bottom, 0.4 * width, height))
    grid = place.subgridspec(1, 2, width_ratios=(3, 2))
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1])


def _name_input_axis(shown: int, dim: int) -> str:
    return "input" if shown == dim else f"the leading {shown} of {dim} inputs"


def history(
    losses: Tuning | Real[ArrayLike, " steps *curves"] | Convertible,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """The loss at each step, from the result of `tune_weights` or from a vector.

    Args:
        losses: The result of `tune_weights`, or the losses, of shape (steps,).
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``plot``.

    Returns:
        The axes.

    >>> jl.plot.history([0.0, -2.0, -2.5]).get_xlabel()
    'step'
    """
    ax = _get_axes(ax)
    curve = losses.history if isinstance(losses, Tuning) else losses
    ax.plot(np.asarray(curve), **style)
    return _label_axes(ax, style, xlabel="step", ylabel="loss")


def _to_numpy(array: jax.Array) -> np.ndarray:
    return np.asarray(to_host(array, "jaxlat.plot"))


class _DrawnOutput(NamedTuple):
    """One output: its index among the flattened outputs, its coefficients, and a title for it."""

    column: int
    coefficients: np.ndarray
    title: str


def _pick_first_output(s: Surrogate, output: Output) -> _DrawnOutput:
    """Return the first of the outputs that `output` picks."""
    columns = select_outputs(s, output)
    column = columns[0]
    record = surrogate_record(s)
    title = ""
    if record.error.size > 1 or record.outputs is not None:
        title = name_output(s, column)
    if len(columns) > 1:
        title += f", the first of {len(columns)}"
    coefficients = pick_output(s.coefficients, 1, column)
    return _DrawnOutput(column, coefficients, title)


def _find_largest(sizes: np.ndarray, top: Count) -> np.ndarray:
    """Return the indices of the `top` largest sizes, largest first."""
    return np.argsort(-sizes, kind="stable")[: as_count(top, "top")]


def _split_posterior(s: Surrogate | Posterior) -> tuple[Surrogate, Posterior | None]:
    """Return the surrogate, and its posterior if that is what the caller gave."""
    return (surrogate_of(s), s) if isinstance(s, Posterior) else (s, None)


def _sample_posterior(posterior: Posterior) -> Surrogate:
    """Return a stack of draws, which are the same in every picture."""
    return posterior.draw(to_device(np.zeros(2, np.uint32)), _DRAWS)


def _central_interval(draws: np.ndarray, level: Scalar) -> np.ndarray:
    """Return the lower and the upper ends, on a first axis, of draws along their first axis."""
    tail = (1 - _to_numpy(checked_level(level))) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=0)


def _name_interval(level: Scalar) -> str:
    return f"{100 * _to_numpy(checked_level(level)):.4g}% interval"


def sobol(
    s: Surrogate | Posterior,
    output: Output = None,
    *,
    top: Count = 20,
    level: Scalar = 0.9,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """The Sobol indices of the inputs that matter most, largest first.

    One output gets bars for the first-order index Var E[g | x_j] / Var g and the total index
    E Var[g | all but x_j] / Var g. Several outputs get a map of their total indices.

    Args:
        s: A `Surrogate`, or its `Posterior`, which gives each bar an interval.
        output: A key or an index into a prediction, or a tuple of them, such as ``("stress", 3)``.
            The default is all outputs.
        top: The most inputs to show.
        level: The probability of the intervals.
        ax: The axes to draw on.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    >>> domain = jl.Inputs({"a": (0, 1), "b": (0, 1)})
    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1], domain, 16)
    >>> [label.get_text() for label in jl.plot.sobol(s).get_yticklabels()]
    ['b', 'a']
    """
    checked_level(level)
    s, posterior = _split_posterior(s)
    columns = select_outputs(s, output)
    dim = s.domain.dim
    parts = variance_parts(s)
    first = _to_numpy(parts.first).reshape(dim, -1)[:, columns]
    total = _to_numpy(parts.total).reshape(dim, -1)[:, columns]
    shown = _find_largest(total.max(axis=1), top)
    ax = _get_axes(ax)
    if len(columns) == 1:
        ends = None
        if posterior is not None:
            ends = _index_intervals(posterior, columns[0], level)[..., shown]
        _draw_index_bars(ax, first[shown, 0], total[shown, 0], ends, level, style)
        ax.set(title=_pick_first_output(s, output).title)
    else:
        _draw_index_map(ax, s, columns, total[shown], style)
    ax.set_yticks(np.arange(len(shown)), [input_labels(s.domain)[j] for j in shown])
    ax.set(ylabel=_name_input_axis(len(shown), dim))
    return ax


def _index_intervals(posterior: Posterior, column: int, level: Scalar) -> np.ndarray:
    """Return the ends (2, 2, d) of the intervals of one output's first-order and total indices."""
    parts = jax.vmap(variance_parts)(_sample_posterior(posterior))
    indices = [pick_output(part, 2, column) for part in (parts.first, parts.total)]
    return _central_interval(np.stack(indices, axis=1), level)


def _draw_index_bars(
    ax: Axes,
    first: np.ndarray,
    total: np.ndarray,
    ends: np.ndarray | None,
    level: Scalar,
    style: dict[str, Any],
) -> None:
    """Draw two bars for each input, from the top down: its first-order and its total index."""
    rows = np.arange(len(first))
    first_style: dict[str, Any] = {"height": _BAR_HEIGHT} | style | {"label": "first order"}
    total_style: dict[str, Any] = (
        {"height": _BAR_HEIGHT, "alpha": 0.55} | style | {"label": "total"}
    )
    ax.barh(rows - _BAR_HEIGHT / 2, first, **first_style)
    bars = ax.barh(rows + _BAR_HEIGHT / 2, total, **total_style)
    # The totals are written out, since small bars have no length.
    if ends is None:
        ax.bar_label(bars, fmt="%.2g", padding=3, fontsize="small")
    else:
        heights = np.concatenate([rows - _BAR_HEIGHT / 2, rows + _BAR_HEIGHT / 2])
        lower, upper = ends.reshape(2, -1)
        ax.hlines(heights, lower, upper, color="k", label=_name_interval(level))
        for index, end, height in zip(total, ends[1, 1], heights[len(rows) :], strict=True):
            ax.text(max(index, end), height, f" {index:.2g}", va="center", fontsize="small")
    ax.margins(x=0.1)
    ax.set(xlabel="share of the variance", xlim=(0, None), ylim=(len(rows) - 0.4, -0.6))
    ax.legend(loc="lower right")


def _draw_index_map(
    ax: Axes, s: Surrogate, columns: np.ndarray, total: np.ndarray, style: dict[str, Any]
) -> None:
    """Draw total indices (inputs, outputs) as an image, and name some of the outputs `columns`."""
    defaults: dict[str, Any] = {"aspect": "auto", "vmin": 0, "vmax": 1, "interpolation": "nearest"}
    image = ax.imshow(total, **defaults | style)
    ax.figure.colorbar(image, ax=ax, label="total index")
    ticks = _choose_output_ticks(s, columns)
    names = [name_output(s, column).removeprefix("output ") for column in columns[ticks]]
    ax.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set(xlabel="output")


def _choose_output_ticks(s: Surrogate, columns: np.ndarray) -> np.ndarray:
    """Choose which of the drawn outputs to name: each leaf's first, and then evenly spaced ones."""
    outputs = surrogate_record(s).outputs
    leaf_sizes = [] if outputs is None else [np.prod(shape) for shape in outputs.shapes]
    leaf_starts = np.flatnonzero(np.isin(columns, np.cumsum([0, *leaf_sizes])))
    step = ceil_divide(len(columns), _MAX_NAMED_OUTPUTS)
    candidates = leaf_starts.tolist() + list(range(0, len(columns), step))
    ticks: list[int] = []
    for candidate in candidates:
        if all(abs(candidate - tick) > step / _CLOSEST_TICKS for tick in ticks):
            ticks.append(candidate)
    return np.sort(ticks)


def effects(
    s: Surrogate | Posterior,
    output: Output = None,
    *,
    inputs: str | Count | Iterable[str | Count] | None = None,
    top: Count = 8,
    level: Scalar = 0.9,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """The main effect E[g | x_j] - E[g] of each input, whose variance gives its first-order index.

    One input is drawn against its own values. Several are drawn against their quantiles, and the
    legend gives their ranges. A distribution is drawn from its quantile 0.5% to 99.5%. Of a complex
    output, the real part is drawn.

    Args:
        s: A `Surrogate`, or its `Posterior`, which gives each curve a band.
        output: As in `sobol`. Of several outputs, the first is drawn.
        inputs: A name or a number, or a list of them. The default is the `top` largest effects.
        top: The most inputs to show by default.
        level: The probability that a band holds the effect at a given value of its input.
        ax: The axes to draw on.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    >>> domain = jl.Inputs({"a": (0, 1), "b": (0, 1)})
    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1], domain, 16)
    >>> jl.plot.effects(s, inputs="b").get_xlabel()
    'b'
    """
    checked_level(level)
    s, posterior = _split_posterior(s)
    drawn = _pick_first_output(s, output)
    domain = to_host(s.domain, "plot.effects")
    names = input_labels(s.domain)
    chart = chart_of(domain)
    labels = {j: list(map(str, law.labels)) for j, law in chart.laws.items() if law.labels}
    probabilities, x = quantile_grid(domain, _CURVE_POINTS)
    curves = main_effects(s.domain, real_output(s, drawn.column), x)
    if inputs is None:
        shown = _find_largest(curves.var(axis=0), top)
    else:
        shown = select_inputs(inputs, names)
    is_one_discrete = len(shown) == 1 and chart.discrete[shown[0]]
    if is_one_discrete:  # it gets a point for each value, and for each label however rare
        j = shown[0]
        values = np.arange(len(labels[j])) if j in labels else np.unique(x[:, j])
        x = np.tile(x[0], (len(values), 1))
        x[:, j] = values
        curves = main_effects(s.domain, real_output(s, drawn.column), x)
        style = _MARKERS | style
    bands = None if posterior is None else _effect_bands(posterior, drawn.column, x, level)

    ax = _get_axes(ax)
    ax.grid(alpha=_GRID_ALPHA)
    ylabel = "main effect (real part)" if drawn.coefficients.imag.any() else "main effect"
    ax.set(title=drawn.title, ylabel=ylabel)

    def draw_curve(j: int, positions: np.ndarray, style: dict[str, Any]) -> None:
        (line,) = ax.plot(positions[:, j], curves[:, j], **style)
        colour = line.get_color()
        if bands is not None and is_one_discrete:
            ax.vlines(positions[:, j], *bands[..., j], color=colour)
        elif bands is not None:
            ax.fill_between(positions[:, j], *bands[..., j], color=colour, alpha=_BAND_ALPHA, lw=0)

    if len(shown) == 1:
        j = shown[0]
        draw_curve(j, x, style)
        if j in labels:
            ax.set_xticks(x[:, j], labels[j])
        return _label_axes(ax, style, xlabel=names[j])
    for j in shown:
        label = f"{names[j]}: {x[0, j]:.4g} to {x[-1, j]:.4g}"
        if j in labels:  # in the order of the curve's steps
            label = f"{names[j]}: {', '.join(labels[j][int(i)] for i in np.unique(x[:, j]))}"
        draw_curve(j, probabilities, style | {"label": label})
    heading = None if len(shown) == domain.dim else f"{len(shown)} of {domain.dim} inputs"
    ax.legend(title=heading, fontsize="small")
    ax.set(xlabel="quantile of the input")
    return ax


def _effect_bands(posterior: Posterior, column: int, x: np.ndarray, level: Scalar) -> np.ndarray:
    """Return the ends (2, points, d) of the intervals of one output's main effects at x."""
    s = surrogate_of(posterior)
    one = real_output(s, column)
    draws = pick_output(_sample_posterior(posterior).coefficients, 2, column).real
    curves = [main_effects(s.domain, one._replace(coefficients=draw), x) for draw in draws]
    return _central_interval(np.stack(curves), level)


def validation(
    s: Surrogate | Posterior,
    output: Output = None,
    *,
    level: Scalar = 0.9,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Each sample against its prediction from all the others, with that prediction's interval.

    A good fit lies along the diagonal, and about `level` of its intervals cross it. The samples
    whose intervals do not are marked, and the legend counts them. Of a complex output, the real
    part is drawn.

    Args:
        s: A `Surrogate` that has kept its samples, or a `Posterior`.
        output: As in `sobol`. Of several outputs, the first is drawn.
        level: The probability of the intervals.
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``plot``.

    Returns:
        The axes.

    >>> plan = jl.plan(jl.Box(0.0, 2.0), 32)
    >>> y = jnp.abs(plan.points()[:, 0] - 1)
    >>> jl.plot.validation(jl.fit(plan, y)).get_xlabel()
    'sample'
    """
    s, posterior = _split_posterior(s)
    drawn = _pick_first_output(s, output)
    found = validate_samples(posterior or s.posterior(), checked_level(level))
    rows = np.stack([pick_output(part, 1, drawn.column).real for part in found])
    values, predictions, lower, upper = rows[:, np.isfinite(rows).all(axis=0)]
    is_missed = (values < lower) | (values > upper)

    ax = _get_axes(ax)
    ax.grid(alpha=_GRID_ALPHA)
    ax.axline((values[0], values[0]), slope=1, color="k", linewidth=0.8)
    dots = {"marker": "o", "linestyle": "", "markersize": 3}
    (line,) = ax.plot(values, predictions, **dots | style)
    # An interval through an output warp can be very long, and must not set the limits.
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    ax.vlines(values, lower, upper, color=line.get_color(), alpha=0.4, label=_name_interval(level))
    label = f"outside it: {is_missed.sum()} of {len(values)}"
    ax.plot(values[is_missed], predictions[is_missed], **dots, color="C3", label=label)
    ax.legend(loc="upper left")
    xlabel = "sample (real part)" if drawn.coefficients.imag.any() else "sample"
    ax.set(title=drawn.title, xlabel=xlabel, ylabel="prediction from the other samples")
    return ax


def spectrum(
    s: Surrogate, output: Output = None, *, top: Count = 6, ax: Axes | None = None, **style: object
) -> Axes:
    """The size |c_t| of each coefficient beside the prior's sqrt(v_t), in the prior's order.

    The prior is scaled to the coefficients' sum of squares, and the constant term is left out. A
    line marks `error_estimate`. Points far above the prior are terms that it did not expect. If
    the fit has an output warp, the prior is for the warped values, and the legend says so. Under
    ``warp=True`` the coefficients are too, and the error, which is in other units, is left out.

    Args:
        s: A `Surrogate`.
        output: As in `sobol`. Of several outputs, the first is drawn.
        top: The number of largest terms that the legend names, by their inputs and degrees.
        ax: The axes to draw on.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    >>> domain = jl.Inputs({"a": (0, 1), "b": (0, 1)})
    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1], domain, 16)
    >>> jl.plot.spectrum(s).get_legend().get_texts()[3].get_text()
    'b'
    """
    drawn = _pick_first_output(s, output)
    variances, is_warped = _read_prior(s, drawn.column)
    terms = 1 + np.argsort(-variances[1:], kind="stable")
    terms = terms[drawn.coefficients[terms] != 0]  # other outputs may have terms that this has not
    positions = 1 + np.arange(len(terms))
    sizes = np.abs(drawn.coefficients[terms])
    prior = np.sqrt(variances[terms])
    if prior.any():
        prior *= np.hypot.reduce(sizes) / np.hypot.reduce(prior)

    ax = _get_axes(ax)
    ax.set(xscale="log", yscale="log")
    defaults = {"marker": ".", "linestyle": "", "color": "0.6", "label": "coefficients"}
    lines = ax.plot(positions, sizes, **defaults | style)
    prior_label = "prior, on the fitted scale" if is_warped else "prior"
    lines += ax.plot(positions, prior, "k", label=prior_label)
    if real_output(s, drawn.column).output_warp is None:
        error = pick_output(surrogate_record(s).error, 0, drawn.column)
        height = np.nan if error == 0 else float(error)  # a logarithmic axis has no zero
        lines.append(ax.axhline(height, color="k", linestyle=":", label="error estimate"))
    for i in _find_largest(sizes, top):
        lines += ax.plot(positions[i], sizes[i], "o", label=name_term(s, terms[i]))
    ax.legend(handles=lines, fontsize="small", loc="lower left")
    ax.set(title=drawn.title, xlabel="term, by its prior variance", ylabel="size")
    return ax


def _read_prior(s: Surrogate, column: int) -> tuple[np.ndarray, bool]:
    """Return the prior variances of one of the flattened outputs, and whether it is warped."""
    record = basis_record(s.basis)
    output_warp = output_warp_of(record)
    is_warped = output_warp is not None and bool(pick_output(output_warp, 1, column).any())
    return pick_output(record.variances, 1, column), is_warped
