"""A model's three choices, latent × network × objective, and the module that they build."""

import dataclasses
from typing import Any

import jax
import numpy as np
from flax import nnx

from bpdiff.errors import BpdiffError, require_choice, require_integer
from bpdiff.nets import fixed_latents, heads
from bpdiff.nets.b_equinet import BEquiNet
from bpdiff.nets.cnn import CNN
from bpdiff.nets.equinet import EquiNet
from bpdiff.nets.interfaces import Latent, Network, NetworkSize
from bpdiff.nets.switchnet import SwitchNet
from bpdiff.nets.unet import UNet
from bpdiff.nets.unrolled import Unrolled
from bpdiff.nets.uvit import UViT
from bpdiff.nets.widebnet import WideBNet
from bpdiff.physics.acquisition import Acquisition, is_paper_ring

LATENTS: dict[str, Any] = {
    "equinet": EquiNet,
    "b_equinet": BEquiNet,
    "switchnet": SwitchNet,
    "widebnet": WideBNet,
    "analytical": fixed_latents.Analytical,
    "none": fixed_latents.RawData,
    "fbp": fixed_latents.FilteredBackProjection,
    "gauss_newton": fixed_latents.GaussNewton,
}
NETWORKS: dict[str, Any] = {
    "cnn": CNN,
    "uvit": UViT,
    "unet": UNet,
    "unrolled": Unrolled,
    "equinet_head": heads.EquiNetHead,
    "b_equinet_head": heads.BEquiNetHead,
    "switchnet_head": heads.SwitchNetHead,
    "widebnet_head": heads.WideBNetHead,
}


@dataclasses.dataclass(frozen=True)
class Architecture:
    """`width` and `depth` size the network, and 0 takes its default. `blur` smooths the targets, in pixels.

    With `any_acquisition`, the model is trained on random acquisitions and takes data from any.
    """

    latent: str = "equinet"
    network: str = "cnn"
    objective: str = "diffusion"
    width: int = 0
    depth: int = 0
    blur: float = 0.5
    any_acquisition: bool = False

    def __post_init__(self) -> None:
        require_choice("latent", self.latent, LATENTS)
        require_choice("network", self.network, NETWORKS)
        require_choice("objective", self.objective, ("diffusion", "regression"))
        require_integer("model.width", self.width, 0, 1024)
        require_integer("model.depth", self.depth, 0, 64)
        if self.width % 8:
            raise BpdiffError(f"model.width is {self.width}. Give a multiple of 8.")
        if not 0 <= self.blur <= 1:
            raise BpdiffError(f"model.blur is {self.blur}. Give 0 to 1 pixels: a wider blur cannot be undone.")
        if not (self.regression or NETWORKS[self.network].denoises):
            raise BpdiffError(f"{self.network} cannot denoise. Use the objective 'regression', or another network.")
        if (self.network == "unrolled") != (self.reads == "evidence") or (self.regression and self.reads == "evidence"):
            raise BpdiffError(
                "The latent 'gauss_newton', the network 'unrolled' and the objective 'diffusion' go together. "
                "Use the variant gauss_newton, which sets all three."
            )
        if self.any_acquisition and self.reads != "evidence":
            raise BpdiffError(f"The latent {self.latent!r} serves one acquisition. Set model.any_acquisition to False.")

    @property
    def regression(self) -> bool:
        return self.objective == "regression"

    @property
    def reads(self) -> str:
        return LATENTS[self.latent].reads


class Net(nnx.Module):
    def __init__(self, architecture: Architecture, acquisition: Acquisition, seed: int = 0) -> None:
        if architecture.reads == "data" and not is_paper_ring(acquisition):
            raise BpdiffError(
                f"The latent {architecture.latent!r} is tied to the paper's ring, with as many plane waves and "
                f"receivers as grid points a side, and this is {acquisition}. Use the latent 'gauss_newton' or 'fbp', "
                "which take any, or the shipped model 'general'."
            )
        rng = np.random.default_rng(seed)
        self.latent: Latent = LATENTS[architecture.latent](acquisition, rng, architecture.regression)
        narrow_band = max(len(acquisition.frequencies), self.latent.channels) < 3
        size = NetworkSize(
            acquisition.grid_size, self.latent.channels, narrow_band, architecture.width, architecture.depth
        )
        self.network: Network = NETWORKS[architecture.network](size, rng)


def named_weights(module: nnx.Module) -> dict[str, Any]:
    """The parameters by their path, such as "network/blocks/0/skip/kernel"."""
    return {"/".join(map(str, path)): value.get_value() for path, value in nnx.to_flat_state(nnx.state(module))}


def with_weights(module: Any, weights: dict[str, Any]) -> Any:
    """A copy of `module` with the given weights, which may be tracers."""
    graph, state = nnx.split(module)
    values = [weights[name] for name in named_weights(module)]
    return nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(state), values))


def parameter_count(module: nnx.Module) -> int:
    return sum(values.size for values in named_weights(module).values())
