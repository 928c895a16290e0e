"""Pictures of the library at work."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

import bpdiff
from benchmarks.fresnel_targets import FOAM_BESIDE_ROD
from benchmarks.off_grid_cases import Trial
from bpdiff.models.shipped import SHIPPED
from bpdiff.physics.antennas import receiver_points
from bpdiff.plots.figures import COLOURS, panels

BLUE, ORANGE, GREEN = COLOURS[:3]


def _show(ax: Any, image: np.ndarray, title: str = "", colours: str = "viridis", **limits: Any) -> Any:
    if colours == "RdBu_r":
        limits |= {"vmin": -np.abs(image).max(), "vmax": np.abs(image).max()}
    ax.set(xticks=[], yticks=[], title=title)
    return ax.imshow(image, colours, origin="lower", **limits)


def _flow(steps: list[tuple[np.ndarray, str, str]], arrows: list[str]) -> Figure:
    """Images, each with its title and colours, and a labelled arrow from each to the next."""
    figure = Figure(figsize=(3.1 * len(steps) - 1, 2.5), layout="constrained")
    axes = figure.subplots(1, 2 * len(steps) - 1, width_ratios=([2, 1.1] * len(steps))[:-1])
    for ax, step in zip(axes[::2], steps, strict=True):
        _show(ax, *step)
    for ax, label in zip(axes[1::2], arrows, strict=True):
        ax.annotate("", (1, 0.45), (0, 0.45), arrowprops={"arrowstyle": "-|>", "color": "black", "linewidth": 1.5})
        ax.text(0.5, 0.49, label, ha="center", va="bottom")
        ax.set_axis_off()
    return figure


def story() -> Figure:
    model, eta = bpdiff.load_model("shepp_logan_equinet_cnn"), bpdiff.random_media("shepp_logan", 1)[0]
    data = bpdiff.simulate(eta)
    posterior, (figure, (axes,)) = model.sample(data), panels(1, 4, size=(2.9, 2.9))
    _show(axes[0], bpdiff.total_field(eta)[1, 10].real, "Waves cross a medium", "RdBu_r")
    axes[0].contour(eta, [0.05 * eta.max()], colors="black", linewidths=0.7)
    _show(axes[1], data[1].real, "Receivers record them", "RdBu_r")
    axes[1].set(xlabel="source", ylabel="receiver")
    figure.colorbar(_show(axes[2], posterior.samples[0], "bpdiff draws samples"), shrink=0.7)
    figure.colorbar(_show(axes[3], posterior.std, "Their standard deviation", "magma"), shrink=0.7)
    return figure


def geometry() -> Figure:
    figure, ((ax,),) = panels(1, 1, size=(7, 4.4))
    ring, arrow = bpdiff.Acquisition(grid_size=64, frequencies=[2], receivers=24), {"arrowstyle": "-|>"}
    eta = bpdiff.random_media("shepp_logan", 1, grid_size=64)[0]
    ax.imshow(eta, "Greys", origin="lower", extent=(-0.5, 0.5, -0.5, 0.5))
    ax.add_patch(Rectangle((-0.5, -0.5), 1, 1, fill=False))
    ax.plot(*receiver_points(ring).T, "v", color=BLUE, label="receivers, counted from the x axis")
    for index, place in enumerate(receiver_points(ring)[:3]):
        ax.text(*(1.13 * place), str(index), color=BLUE, ha="center", va="center")
    ax.vlines([-0.95, -0.87, -0.79], -0.25, 0.25, ORANGE, label="a plane wave, exp(ik s·x)")
    ax.annotate("", (-0.58, 0), (-1, 0), arrowprops=arrow | {"color": ORANGE})
    ax.text(-0.66, 0.04, "s", color=ORANGE)
    ax.plot(0.8, 0.5, "*", color=GREEN, markersize=12, label="a line source, (i/4) H₀⁽¹⁾(k|x − s|)")
    for radius in (0.08, 0.16):
        ax.add_patch(Circle((0.8, 0.5), radius, fill=False, color=GREEN))
    ax.annotate("eta[0, 0]", (-0.5, -0.5), (-0.95, -0.62), arrowprops=arrow)
    ax.annotate("eta[0, -1]", (0.5, -0.5), (0.65, -0.62), arrowprops=arrow)
    ax.set(xlim=(-1.05, 1.05), ylim=(-0.7, 0.7), xlabel="x / width", ylabel="y / width")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def papers_method() -> Figure:
    model, eta = bpdiff.load_model("squares_equinet_cnn"), bpdiff.random_media("squares", 1)[0]
    data = bpdiff.simulate(eta)
    sample, noise = model.sample(data, 1).samples[0], np.random.default_rng(0).standard_normal(eta.shape)
    steps = [
        (data[1].real, "data Λ", "RdBu_r"),
        (model.latent(data)[..., 1], "latent α", "RdBu_r"),
        (sample + sample.std() * noise, "noisy image, at σ = 1", "viridis"),
        (sample, "sample", "viridis"),
    ]
    return _flow(steps, ["EquiNet", "conditions\nthe denoiser", "σ falls\nto 0"])


def gauss_newton_diffusion() -> Figure:
    model, (data, rig, _) = bpdiff.load_model("general"), Trial("half ring", 0.1, 0, 0).case(Path())
    evidence = model.method.examine(data[None].astype(np.complex64), rig)[0].evidence
    steps = [
        (data[1].real, "data Λ", "RdBu_r"),
        (evidence.estimate, "estimate", "viridis"),
        (np.fft.fftshift(evidence.precision) ** 0.25, "what the rig sees: P", "magma"),
        (model.sample(data, 1, acquisition=rig).samples[0], "sample", "viridis"),
    ]
    figure = _flow(steps, ["Gauss–\nNewton", "linearise", "diffusion,\ngiven both"])
    figure.axes[0].set_aspect(0.5)
    return figure


def models() -> Figure:
    """Each sees 10% noise, so the two that were trained without any are left out."""
    names = [name for name in SHIPPED if name not in ("triangles_b_equinet_cnn", "triangles_equinet")]
    figure, axes = panels(3, len(names), size=(1.45, 1.6))
    for column, name in zip(axes.T, names, strict=True):
        model = bpdiff.load_model(name)
        eta = bpdiff.random_media(model.origin["family"], 1, grid_size=model.acquisition.grid_size, seed=2)[0]
        data = bpdiff.add_noise(bpdiff.simulate(eta, model.acquisition), 0.1)
        posterior, limits = model.sample(data, 3), {"vmin": eta.min(), "vmax": eta.max()}
        _show(column[0], eta, **limits)
        _show(column[1], posterior.samples[0], **limits)
        _show(column[2], posterior.std, colours="magma", vmin=0)
        column[2].set_xlabel(f"up to {posterior.std.max() / np.ptp(eta):.1%}")
        column[0].set_title(name.replace("_equinet", "\n_equinet"), fontsize=10)
    for ax, label in zip(axes[:, 0], ("truth", "sample", "std, over\nthe contrast"), strict=True):
        ax.set_ylabel(label)
    return figure


def measured(path: Path) -> Figure:
    data, rig, _ = bpdiff.load_data(path)
    posterior = bpdiff.load_model("general").sample(data[0], acquisition=rig)
    figure, (axes,) = panels(1, 3, size=(3, 2.8))
    x, y, stated = 1e3 * rig.x, 1e3 * rig.y[:, None], np.ones(posterior.mean.shape)
    for disc in FOAM_BESIDE_ROD:
        stated[np.hypot(x - disc.x, y - disc.y) < disc.radius] = disc.permittivity
    _show(axes[0], stated, "stated permittivity", vmin=1, vmax=3.3)
    figure.colorbar(_show(axes[1], 1 + posterior.mean, "mean of the samples", vmin=1, vmax=3.3), shrink=0.8)
    figure.colorbar(_show(axes[2], posterior.std, "standard deviation", "magma"), shrink=0.8)
    return figure
