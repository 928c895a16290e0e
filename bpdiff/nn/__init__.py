"""The paper's layers and networks, as ordinary Flax NNX modules: built with `rngs=`, batched, channels last.

A *latent* maps complex data (batch, frequency, receiver, source) to images (batch, y, x, channel). A *network* is
called as `network(noisy, c_noise, latent)`, and gives an image of the shape of `noisy`, (batch, y, x).
"""

from bpdiff.nn.b_equinet import BEquiNet
from bpdiff.nn.cnn import ScoreCNN
from bpdiff.nn.conditioning import FiLM, FourierEmbedding
from bpdiff.nn.equinet import EquiNet
from bpdiff.nn.fixed_latents import Analytical, FilteredBackProjection, RawData
from bpdiff.nn.heads import EquiNetHead, SwitchNetHead, WideBNetHead
from bpdiff.nn.switchnet import SwitchNet
from bpdiff.nn.unet import UNet
from bpdiff.nn.uvit import UViT
from bpdiff.nn.widebnet import WideBNet

__all__ = [
    "Analytical",
    "BEquiNet",
    "EquiNet",
    "EquiNetHead",
    "FiLM",
    "FilteredBackProjection",
    "FourierEmbedding",
    "RawData",
    "ScoreCNN",
    "SwitchNet",
    "SwitchNetHead",
    "UNet",
    "UViT",
    "WideBNet",
    "WideBNetHead",
]
