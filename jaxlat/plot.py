"""Pictures of surrogates, designs, frequency sets, convergence, weights and losses.

They need matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes. Further
keywords go to matplotlib.
"""

from __future__ import annotations

import reprlib
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Integer, Real

from jaxlat._core.arguments.checks import as_count, require_type
from jaxlat._core.arguments.hints import Convertible, Count
from jaxlat._core.tracing.modes import to_host
from jaxlat._lattice.designs.frequencies import Frequencies, require_frequencies
from jaxlat._lattice.designs.lattice import Design, Subsample, require_design
from jaxlat._lattice.spaces.korobov import Korobov
from jaxlat._lattice.spaces.weights import Weights
from jaxlat._surrogate.basis.terms import coordinate_of, signed_degree_of
from jaxlat._surrogate.model.effects import main_effects, quantile_grid
from jaxlat._surrogate.model.outputs import output_name, unpacked
from jaxlat._surrogate.model.surrogate import Surrogate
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
    "weights",
]

# A key, an index or a slice into a prediction, or a tuple of them. None stands for all outputs.
Output = Hashable | slice | Integer[ArrayLike, "..."] | Convertible
Coordinates = Sequence[Count] | Integer[jax.Array | np.ndarray, "2"]

_MAX_BACKGROUND = 20_000
_MAX_NAMED_OUTPUTS = 12
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _axes(ax: Axes | None) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "jaxlat.plot needs matplotlib: pip install matplotlib", name="matplotlib"
        ) from error
    return plt.subplots(layout="constrained")[1]


def _projected(rows: ArrayLike, coordinates: Coordinates) -> list[np.ndarray]:
    rows = np.asarray(rows)
    if rows.shape[1] == 1:
        return [rows[:, 0], np.zeros(len(rows))]
    return [rows[:, as_count(j, "coordinates", 0, rows.shape[1] - 1)] for j in coordinates]


def _finish(ax: Axes, style: dict[str, object], **labels: str) -> Axes:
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
    ax, points = _axes(ax), _projected(design.points(), coordinates)
    if isinstance(design, Subsample) and design.lattice.n <= _MAX_BACKGROUND:
        ax.scatter(*_projected(design.lattice.points(), coordinates), s=2, c="0.75", linewidths=0)
    ax.scatter(*points, **{"s": np.clip(6000 / design.size, 0.5, 16), "linewidths": 0} | style)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    return _finish(ax, style, xlabel=f"x[{coordinates[0]}]", ylabel=f"x[{coordinates[1]}]")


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
    ax = _axes(ax)
    ax.scatter(*_projected(freqs.to_array(), coordinates), **{"s": 10, "marker": "s"} | style)
    ax.locator_params(integer=True)
    return _finish(ax, style, xlabel=f"h[{coordinates[0]}]", ylabel=f"h[{coordinates[1]}]")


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
    ax = _axes(ax)
    ax.loglog(np.asarray(samples), np.asarray(errors), **{"marker": "o"} | style)
    ax.grid(alpha=0.3)
    return _finish(ax, style, xlabel="samples", ylabel="L2 error")


def weights(space: Korobov | Weights, *, ax: Axes | None = None, **style: object) -> Axes:
    """The weight gamma_j of each coordinate, on a logarithmic axis.

    Args:
        space: A `Korobov` space, or its weights.
        ax: The axes to draw on.
        **style: Keywords for matplotlib's ``semilogy``.

    Returns:
        The axes.

    >>> len(jl.plot.weights(jl.ProductWeights([1.0, 0.1, 0.01])).lines)
    1
    """
    family = space.weights if isinstance(space, Korobov) else space
    require_type(family, Weights, "space", "a Korobov space or its weights")
    ax = _axes(ax)
    ax.semilogy(np.asarray(family.gamma), **{"marker": "o", "linestyle": ""} | style)
    ax.locator_params(axis="x", integer=True)
    return _finish(ax, style, xlabel="coordinate", ylabel="weight")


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
    ax = _axes(ax)
    ax.plot(np.asarray(losses.history if isinstance(losses, Tuning) else losses), **style)
    return _finish(ax, style, xlabel="step", ylabel="loss")


def _chosen(s: Surrogate, output: Any) -> np.ndarray:
    """The places of the chosen outputs among all, when those are flattened."""
    require_type(s, Surrogate, "s", "a Surrogate")
    if s._residual.ndim:
        raise ValueError(
            "s is a stack of surrogates: pick one with jax.tree.map(lambda a: a[i], s)"
        )
    part = unpacked(s._outputs, np.arange(s._error.size).reshape(s._error.shape))
    keys = output if isinstance(output, tuple) else () if output is None else (output,)
    try:
        while keys and not isinstance(part, np.ndarray | np.generic):
            named = isinstance(keys[0], str) and not isinstance(part, dict)
            part, keys = getattr(part, keys[0]) if named else part[keys[0]], keys[1:]
        return np.concatenate([np.ravel(x) for x in jax.tree.leaves(part[keys] if keys else part)])
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, s.error_estimate)
        raise ValueError(
            f"s has no output {output!r}: its outputs have the shapes {shapes}"
        ) from error


def _on_host(array: jax.Array) -> np.ndarray:
    return np.asarray(to_host(array, "jaxlat.plot"))


def _name(s: Surrogate, place: int) -> str:
    return output_name(s._outputs, s._error.shape, place)


def _one_output(s: Surrogate, output: Output) -> tuple[int, np.ndarray, str]:
    """The place and the coefficients of the first of the chosen outputs, and a title."""
    places = _chosen(s, output)
    title = _name(s, places[0]) if s._error.size > 1 or s._outputs else ""
    title += f", the first of {len(places)}" if len(places) > 1 else ""
    return places[0], _on_host(s.coefficients).reshape(s.size, -1)[:, places[0]], title


def _largest(sizes: np.ndarray, top: Count) -> np.ndarray:
    return np.argsort(-sizes, kind="stable")[: as_count(top, "top")]


def sobol(
    s: Surrogate, output: Output = None, *, top: Count = 20, ax: Axes | None = None, **style: object
) -> Axes:
    """The Sobol indices of the inputs that matter most, largest first.

    One output gets bars for the first-order index Var E[g | x_j] / Var g and the total index
    E Var[g | all but x_j] / Var g. Several outputs get a map of their total indices.

    Args:
        s: A `Surrogate`.
        output: A key or an index into a prediction, or a tuple of them, such as ``("stress", 3)``.
            The default is all outputs.
        top: The most inputs to show.
        ax: The axes to draw on.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    >>> domain = jl.Inputs({"a": (0, 1), "b": (0, 1)})
    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1], domain, 16)
    >>> [label.get_text() for label in jl.plot.sobol(s).get_yticklabels()]
    ['b', 'a']
    """
    places, dim = _chosen(s, output), s.domain.dim
    spread = s._spread()
    first, total = (_on_host(x).reshape(dim, -1)[:, places] for x in (spread.first, spread.total))
    shown = _largest(total.max(axis=1), top)
    ax, rows = _axes(ax), np.arange(len(shown))
    if len(places) == 1:
        ax.barh(rows - 0.2, first[shown, 0], **{"height": 0.4} | style | {"label": "first order"})
        bars = ax.barh(
            rows + 0.2,
            total[shown, 0],
            **{"height": 0.4, "alpha": 0.55} | style | {"label": "total"},
        )
        ax.bar_label(bars, fmt="%.2g", padding=3, fontsize="small")  # small ones have no length
        ax.margins(x=0.1)
        ax.set(xlabel="share of the variance", title=_one_output(s, output)[2])
        ax.set(xlim=(0, None), ylim=(len(shown) - 0.4, -0.6))
        ax.legend(loc="lower right")
    else:
        defaults = {"aspect": "auto", "vmin": 0, "vmax": 1, "interpolation": "nearest"}
        ax.figure.colorbar(ax.imshow(total[shown], **defaults | style), ax=ax, label="total index")
        ticks = _output_ticks(s, places)
        names = [_name(s, place).removeprefix("output ") for place in places[ticks]]
        ax.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
        ax.set(xlabel="output")
    ax.set_yticks(rows, [s.domain._labels[j] for j in shown])
    ax.set(ylabel="input" if len(shown) == dim else f"the leading {len(shown)} of {dim} inputs")
    return ax


def _output_ticks(s: Surrogate, places: np.ndarray) -> np.ndarray:
    """Evenly spaced columns to name. The start of a leaf goes before them, if there is room."""
    step = -(-len(places) // _MAX_NAMED_OUTPUTS)
    sizes = [] if s._outputs is None else [np.prod(shape) for shape in s._outputs.shapes]
    ticks: list[int] = []
    for column in [
        *np.flatnonzero(np.isin(places, np.cumsum([0, *sizes]))),
        *range(0, len(places), step),
    ]:
        if all(abs(column - other) > step / 2.5 for other in ticks):
            ticks.append(column)
    return np.sort(ticks)


def effects(
    s: Surrogate,
    output: Output = None,
    *,
    inputs: str | Count | Iterable[str | Count] | None = None,
    top: Count = 8,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """The main effect E[g | x_j] - E[g] of each input, whose variance gives its first-order index.

    One input is drawn against its own values. Several are drawn against their quantiles, and the
    legend gives their ranges. A distribution is drawn from its quantile 0.5% to 99.5%. Of a complex
    output, the real part is drawn.

    Args:
        s: A `Surrogate`.
        output: As in `sobol`. Of several outputs, the first is drawn.
        inputs: A name or a number, or a list of them. The default is the `top` largest effects.
        top: The most inputs to show by default.
        ax: The axes to draw on.
        **style: Keywords for matplotlib.

    Returns:
        The axes.

    >>> domain = jl.Inputs({"a": (0, 1), "b": (0, 1)})
    >>> s = jl.approximate(lambda x: x[:, 0] + 2 * x[:, 1], domain, 16)
    >>> jl.plot.effects(s, inputs="b").get_xlabel()
    'b'
    """
    _, coefficients, title = _one_output(s, output)
    domain, names = to_host(s.domain, "plot.effects"), s.domain._labels
    levels, x = quantile_grid(domain, 201)
    curves = main_effects(s.basis, coefficients.real, x)
    shown = _largest(curves.var(axis=0), top) if inputs is None else _coordinates(inputs, names)
    ax = _axes(ax)
    ax.grid(alpha=0.3)
    ax.set(title=title, ylabel=f"main effect{' (real part)' if coefficients.imag.any() else ''}")
    if len(shown) == 1:
        ax.plot(x[:, shown[0]], curves[:, shown[0]], **style)
        return _finish(ax, style, xlabel=names[shown[0]])
    for j in shown:
        label = f"{names[j]}: {x[0, j]:.4g} to {x[-1, j]:.4g}"
        ax.plot(levels[:, j], curves[:, j], **style | {"label": label})
    heading = None if len(shown) == domain.dim else f"{len(shown)} of {domain.dim} inputs"
    ax.legend(title=heading, fontsize="small")
    ax.set(xlabel="quantile of the input")
    return ax


def _coordinates(inputs: Any, names: tuple[str, ...]) -> np.ndarray:
    def coordinate(item: Any) -> int:
        if not isinstance(item, str):
            return as_count(item, "inputs", 0, len(names) - 1)
        if item not in names:
            raise ValueError(f"s has no input {item!r}: its inputs are {reprlib.repr(names)}")
        return names.index(item)

    items = list(inputs) if np.iterable(inputs) and not isinstance(inputs, str) else [inputs]
    as_count(len(items), "the number of inputs")
    return np.array([coordinate(item) for item in items])


def spectrum(
    s: Surrogate, output: Output = None, *, top: Count = 6, ax: Axes | None = None, **style: object
) -> Axes:
    """The size |c_t| of each coefficient beside the prior's sqrt(v_t), in the prior's order.

    The prior is scaled to the coefficients' sum of squares, and the constant term is left out. A
    line marks `error_estimate`. Points far above the prior are terms that it did not expect. If
    the values were fitted on a scale, the prior is for that scale, and the legend says so.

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
    place, coefficients, title = _one_output(s, output)
    variances = _on_host(s.basis.variances).reshape(s.size, -1)
    own = place if variances.shape[1] > 1 else 0
    variances = variances[:, own]
    order = 1 + np.argsort(-variances[1:], kind="stable")
    order = order[coefficients[order] != 0]  # other outputs may have terms that this one has not
    sizes, prior, ranks = (
        np.abs(coefficients[order]),
        np.sqrt(variances[order]),
        1 + np.arange(len(order)),
    )
    if prior.any():
        prior *= np.hypot.reduce(sizes) / np.hypot.reduce(prior)
    ax = _axes(ax)
    ax.set(xscale="log", yscale="log")
    defaults = {"marker": ".", "linestyle": "", "color": "0.6", "label": "coefficients"}
    scaled = (
        s.basis._output_warp is not None
        and _on_host(s.basis._output_warp).reshape(4, -1)[:, own].any()
    )
    drawn = ax.plot(ranks, sizes, **defaults | style)
    drawn += ax.plot(ranks, prior, "k", label="prior, on the fitted scale" if scaled else "prior")
    error = _on_host(s._error).flat[place]
    drawn.append(ax.axhline(error or np.nan, color="k", linestyle=":", label="error estimate"))
    for i in _largest(sizes, top):
        drawn += ax.plot(ranks[i], sizes[i], "o", label=_term_name(s, order[i]))
    ax.legend(handles=drawn, fontsize="small", loc="lower left")
    ax.set(title=title, xlabel="term, by its prior variance", ylabel="size")
    return ax


def _term_name(s: Surrogate, row: int) -> str:
    """Such as ``load² · sin(3 angle)``, where a power stands for a polynomial of that degree."""
    factors, words = s.basis._terms.value[row], []
    factors = factors[factors != 0][::-1]
    for j, degree in zip(coordinate_of(factors), signed_degree_of(factors), strict=True):
        name, level = s.domain._labels[j], abs(int(degree))
        if s.domain.periodic[j]:
            words.append(f"{'sin' if degree < 0 else 'cos'}({f'{level} ' * (level > 1)}{name})")
        else:
            words.append(name + str(level).translate(_SUPERSCRIPTS) * (level > 1))
    return " · ".join(words)
