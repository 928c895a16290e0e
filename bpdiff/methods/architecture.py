"""A method by its names, as configs and model files state it: latent × network × objective."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from bpdiff import nn
from bpdiff.errors import BpdiffError, choice, require_choice, require_integer, require_type
from bpdiff.methods.adjoint_flow import AdjointFlow
from bpdiff.methods.back_projection import BackProjectionDiffusion
from bpdiff.methods.gauss_newton.denoiser import Unrolled
from bpdiff.methods.gauss_newton.method import EvidenceLatent, GaussNewtonDiffusion
from bpdiff.methods.gauss_newton.settings import GaussNewtonSettings
from bpdiff.methods.method import Method, Networks
from bpdiff.methods.prior.method import NETWORK_SIZES, DiffusionPrior
from bpdiff.methods.regression import Regression
from bpdiff.nn.fixed_latents import BlankLatent
from bpdiff.nn.weights import named_weights
from bpdiff.physics.acquisition import Acquisition

OWN = "own"  # stands for a user's class, which only that user can supply

LATENTS: dict[str, Callable[..., nnx.Module]] = {
    "equinet": nn.EquiNet,
    "b_equinet": nn.BEquiNet,
    "switchnet": nn.SwitchNet,
    "widebnet": nn.WideBNet,
    "analytical": nn.Analytical,
    "none": nn.RawData,
    "fbp": nn.FilteredBackProjection,
    "gauss_newton": EvidenceLatent,
    "blank": BlankLatent,
}
# These latents have no weights, and belong to one method of diffusion each, which is built from its network alone.
METHODS_OF_LATENTS: dict[str, type[Method]] = {"gauss_newton": GaussNewtonDiffusion, "blank": DiffusionPrior}
NETWORKS: dict[str, Callable[..., nnx.Module]] = {
    "cnn": nn.ScoreCNN,
    "uvit": nn.UViT,
    "unet": nn.UNet,
    "unrolled": Unrolled,
    "equinet_head": nn.EquiNetHead,
    "b_equinet_head": functools.partial(nn.EquiNetHead, depth=9),
    "switchnet_head": nn.SwitchNetHead,
    "widebnet_head": nn.WideBNetHead,
}
OBJECTIVES: dict[str, type[Method]] = {
    "diffusion": BackProjectionDiffusion,
    "regression": Regression,
    "adjoint_flow": AdjointFlow,
}
PARTS = ("latent", "network", "objective")
OPTION_TABLES = ("latent_options", "network_options", "settings")  # the further arguments of each


class Variant(NamedTuple):
    """The fields of a config that choose a method which is not the paper's, and those that make it a short trial."""

    fields: dict[str, Any]
    quick: dict[str, Any]


VARIANTS = {
    "gauss_newton": Variant(
        {
            **GaussNewtonDiffusion.recipe,
            "model.latent": "gauss_newton",
            "model.network": "unrolled",
            "data.num_test": 100,
        },
        quick={"data.num_train": 0, "data.num_validation": 8, "data.num_test": 8, "train.num_steps": 500},
    ),
    "prior": Variant(
        {**DiffusionPrior.recipe, "model.latent": "blank", "model.network": "unet", "model.blur": 0.0}
        | {f"model.{name}": size for name, size in NETWORK_SIZES.items()}
        | {"model.any_acquisition": True, "data.num_test": 0},
        quick={"model.width": 24, "model.depth": 1, "train.num_steps": 1000, "train.ema_decay": 0.98},
    ),
}


@dataclasses.dataclass(frozen=True)
class Architecture:
    """`width` and `depth` size the network, and 0 takes its default. `blur` smooths the targets, in pixels.

    `latent_options` and `network_options` are further arguments of those classes. `settings` are those of the
    method's class, or for `GaussNewtonDiffusion` the fields of its settings.
    """

    latent: str = "equinet"
    network: str = "cnn"
    objective: str = "diffusion"
    width: int = 0
    depth: int = 0
    blur: float = 0.5
    any_acquisition: bool = False
    latent_options: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    network_options: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for table in OPTION_TABLES:  # a file cannot hold NumPy's numbers
            plain = {name: jax.tree.map(_plain, value) for name, value in getattr(self, table).items()}
            object.__setattr__(self, table, plain)
        for part, choices in zip(PARTS, ([*LATENTS], [*NETWORKS], [*OBJECTIVES]), strict=True):
            if getattr(self, part) != OWN:
                object.__setattr__(self, part, choice(part, getattr(self, part), choices))
        require_integer("model.width", self.width, 0, 1024)
        require_integer("model.depth", self.depth, 0, 64)
        if not 0 <= self.blur <= 1:
            raise BpdiffError(f"model.blur is {self.blur}. Give 0 to 1 pixels: a wider blur cannot be undone.")
        inverts = self.latent == "gauss_newton"
        if (self.network != OWN and (self.network == "unrolled") != inverts) or (
            inverts and self.objective not in ("diffusion", OWN)
        ):
            raise BpdiffError(
                "The latent 'gauss_newton', the network 'unrolled' and the objective 'diffusion' go together. "
                "Use the variant gauss_newton, which sets all three."
            )
        if self.latent == "blank" and not (self.any_acquisition and self.objective in ("diffusion", OWN)):
            raise BpdiffError(
                "The latent 'blank' is a diffusion prior's, and serves any acquisition. Use the variant prior, and "
                "leave model.objective and model.any_acquisition as it sets them."
            )
        if self.any_acquisition and self.latent not in METHODS_OF_LATENTS:
            raise BpdiffError(f"The latent {self.latent!r} serves one acquisition. Set model.any_acquisition to False.")
        if inverts:
            for name in self.settings:
                require_choice("setting", name, [field.name for field in dataclasses.fields(GaussNewtonSettings)])
        elif self.objective != OWN:
            _require_settings(self.objective, self._kind, self.settings)

    @property
    def own_parts(self) -> list[str]:
        return [part for part in PARTS if getattr(self, part) == OWN]

    @property
    def source(self) -> str:
        """Whose method it is."""
        return (Method if self.objective == OWN else self._kind).source

    @property
    def _kind(self) -> type[Method]:
        return _method_class(self.latent, self.objective)

    def __str__(self) -> str:
        return f"{self.latent} × {self.network} × {self.objective}"


def _method_class(latent: str, objective: str) -> type[Method]:
    return METHODS_OF_LATENTS.get(latent) or OBJECTIVES[objective]


def _require_settings(objective: str, kind: type[Method], settings: dict[str, Any]) -> None:
    defaults = _keyword_defaults(kind)
    for name, value in settings.items():
        if name not in defaults:
            raise BpdiffError(
                f"The objective {objective!r} has no setting {name!r}: it takes {', '.join(defaults) or 'none'}. Leave "
                "it out of model.settings, or if it is one of GaussNewtonSettings, use the variant gauss_newton."
            )
        require_type(f"The setting {name}", value, defaults[name])


def _keyword_defaults(kind: type[Method]) -> dict[str, Any]:
    """The settings of a method's class. It keeps each as an attribute of the same name."""
    keywords = (one for one in inspect.signature(kind).parameters.values() if one.kind is one.KEYWORD_ONLY)
    return {one.name: one.default for one in keywords if one.name not in ("blur", "rngs")}


def _settings_of(method: Method) -> dict[str, Any]:
    """All the settings of a `GaussNewtonDiffusion`, or those of another method that differ from their defaults."""
    if isinstance(method, GaussNewtonDiffusion):
        return dataclasses.asdict(method.settings)
    if isinstance(method, DiffusionPrior):
        return {}
    defaults = _keyword_defaults(type(method) if type(method) in OBJECTIVES.values() else Method)
    return {name: getattr(method, name) for name, default in defaults.items() if getattr(method, name) != default}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def build_method(
    architecture: Architecture, acquisition: Acquisition, seed: int = 0, own: Mapping[str, Any] | None = None
) -> Method:
    """The method that the architecture names, with new weights. `own` holds the user's parts: see `own_modules`."""
    own, rng, rngs = own or {}, np.random.default_rng(seed), nnx.Rngs(seed)
    if missing := set(architecture.own_parts) - set(own):
        raise BpdiffError(f"model.{min(missing)} is {OWN!r}. Set it to your module's class, in a config file.")
    if architecture.latent == OWN:
        latent = _own_module(own["latent"], acquisition, rngs, architecture.latent_options)
    else:
        latent = _latent(architecture, acquisition, rng)
    channels = _channels(latent, acquisition)
    if architecture.network == OWN:
        network = _own_module(own["network"], channels, rngs, architecture.network_options)
    else:
        network = _network(architecture, channels, acquisition, rng)
    is_own = architecture.objective == OWN
    kind = own["objective"] if is_own else _method_class(architecture.latent, architecture.objective)
    blur, settings = architecture.blur, architecture.settings
    if isinstance(kind, Method):
        return kind.replace(networks=Networks(latent, network), blur=blur, sharp=settings.get("sharp", kind.sharp))
    if architecture.latent == "gauss_newton":
        settings = {"any_acquisition": architecture.any_acquisition, "settings": GaussNewtonSettings(**settings)}
    modules = (network,) if architecture.latent in METHODS_OF_LATENTS else (latent, network)
    return _method(kind, *modules, blur=blur, **settings)


def _method(kind: Any, *modules: nnx.Module, **arguments: Any) -> Method:
    try:
        inspect.signature(kind).bind(*modules, **arguments)
    except TypeError as error:
        raise BpdiffError(
            f"{kind!r} cannot be built ({error}). A method is built as Method(latent, network, blur=blur), with the "
            "further arguments in model.settings."
        ) from None
    return kind(*modules, **arguments)


def own_modules(source: Any) -> dict[str, Any]:
    """What a method or a config offers for the parts that are `OWN`: modules, or functions that build them."""
    if isinstance(source, Method):
        return {"latent": source.latent, "network": source.network, "objective": source}
    try:
        return {part: given for part in PARTS if not isinstance(given := source["model"].get(part, ""), str)}
    except (AttributeError, KeyError, TypeError):
        raise BpdiffError(
            f"The method is a {type(source).__name__}. Give one such as BackProjectionDiffusion(latent, network), or a "
            "config."
        ) from None


def with_defaults(record: dict[str, Any]) -> dict[str, Any]:
    """An `Architecture` as a record, with the defaults of the network's options and the settings that it leaves out."""
    parameters = _signature(NETWORKS[record["network"]]).parameters.values() if record["network"] != OWN else ()
    options = {one.name: one.default for one in parameters if one.default is not one.empty}
    settings = dataclasses.asdict(GaussNewtonSettings()) | record["settings"]
    return record | {"network_options": options | record["network_options"], "settings": settings}


def class_names(method: Method, architecture: Architecture) -> dict[str, str]:
    """The names of the classes of the user's own parts. They are stored for messages alone."""
    parts = own_modules(method)
    return {part: type(parts[part]).__name__ for part in architecture.own_parts}


def architecture_of(method: Method, acquisition: Acquisition) -> Architecture:
    """The names that build this method again. A built-in module that the user has altered counts as their own."""
    latent, network = (
        next((name for name, kind in table.items() if kind is type(module)), OWN)
        for table, module in ((LATENTS, method.latent), (NETWORKS, method.network))
    )
    options = {} if network == OWN else dict(method.network.arguments)
    channels = options.pop("latent_channels", 0)
    sizes = {name: options.pop(name) for name in ("width", "depth") if options.get(name)}
    objectives = {kind: name for name, kind in OBJECTIVES.items()}
    objectives |= dict.fromkeys(METHODS_OF_LATENTS.values(), "diffusion")
    named = Architecture(
        latent,
        network,
        objectives.get(type(method), OWN),
        blur=method.blur,
        any_acquisition=method.any_acquisition,
        latent_options={} if latent == OWN else dict(getattr(method.latent, "arguments", ())),
        network_options=options,
        settings=_settings_of(method),
        **sizes,
    )
    rng = np.random.default_rng(0)
    if latent != OWN and _form(method.latent) != _form(_latent(named, acquisition, rng)):
        named = dataclasses.replace(named, latent=OWN)
    if network != OWN and _form(method.network) != _form(_network(named, channels, acquisition, rng)):
        named = dataclasses.replace(named, network=OWN)
    return named


def _form(module: nnx.Module) -> Any:
    """The module's structure and the shapes of its weights, without their values."""
    return nnx.graphdef(module), {name: values.shape for name, values in named_weights(module).items()}


def _latent(architecture: Architecture, acquisition: Acquisition, rng: np.random.Generator) -> nnx.Module:
    papers = {"init": "glorot"} if architecture.objective == "regression" else {}
    return _build(LATENTS[architecture.latent], acquisition, rng, papers, architecture.latent_options)


def _network(
    architecture: Architecture, channels: int, acquisition: Acquisition, rng: np.random.Generator
) -> nnx.Module:
    sizes = {"width": architecture.width, "depth": architecture.depth, "grid_size": acquisition.grid_size}
    chosen = {name: size for name, size in sizes.items() if size}
    return _build(NETWORKS[architecture.network], channels, rng, chosen, architecture.network_options)


def _build(
    kind: Callable[..., nnx.Module], first: Any, rng: np.random.Generator, offered: dict, options: dict
) -> nnx.Module:
    """A new module of that kind, given `options` and those of the `offered` arguments that it takes."""
    takes = [name for name in list(_signature(kind).parameters)[1:] if name != "rngs"]
    for name in options:
        require_choice("option", name, takes)
    return kind(first, rngs=rng, **{name: value for name, value in offered.items() if name in takes} | options)


def _signature(kind: Any) -> inspect.Signature:
    """The signature of what builds a module. Flax's metaclass hides a class's own behind (*args, **kwargs)."""
    if isinstance(kind, functools.partial):
        return _signature(kind.func)
    if isinstance(kind, type):
        return inspect.signature(functools.partial(kind.__init__, None))  # type: ignore[misc]
    return inspect.signature(kind)


def _own_module(given: Any, first: Any, rngs: nnx.Rngs, options: dict[str, Any]) -> nnx.Module:
    if isinstance(given, nnx.Module):
        return given
    try:
        _signature(given).bind(first, rngs=rngs, **options)
    except TypeError as error:
        raise BpdiffError(
            f"{given!r} cannot be built ({error}). A latent is built as Latent(acquisition, rngs=rngs), and a network "
            "as Network(latent_channels, rngs=rngs). Or give the module itself."
        ) from None
    return given(first, rngs=rngs, **options)


def _channels(latent: Any, acquisition: Acquisition) -> int:
    if type(latent) in LATENTS.values():
        return latent.channels
    data = np.zeros((1, *acquisition.data_shape), np.complex64)
    return jax.eval_shape(lambda values: nnx.clone(latent)(values), data).shape[-1]
