"""A run together with the objects that its record can only name."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

from bpdiff.errors import BpdiffError
from bpdiff.io.datasets.media_source import MediaSource, media_source
from bpdiff.io.datasets.recipe import Recipe
from bpdiff.io.measurements import Measurements
from bpdiff.methods.architecture import build_method, class_names
from bpdiff.methods.method import Method
from bpdiff.methods.pairs import Batching
from bpdiff.models.model import Model, fingerprint
from bpdiff.models.model_file import fitting_arrays
from bpdiff.nn.weights import named_buffers, named_weights, with_weights
from bpdiff.training.hooks import Hooks
from bpdiff.training.settings import Run
from bpdiff.typing import Media


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """`media` gives the media of a recipe, which are then simulated, unless the pairs are already `solved`."""

    run: Run
    method: Method  # with its initial weights, and with statistics only if those presuppose them
    media: Callable[[Recipe], MediaSource] = media_source
    solved: Measurements | None = None
    given_media: Media | None = None  # where they came as an array
    initial: str | None = ""  # the fingerprint of the model that it starts from, or None if that is not known
    hooks: Hooks = dataclasses.field(default_factory=Hooks)

    @classmethod
    def of(cls, run: Run) -> "Job":
        return cls(run, build_method(run.model, run.data.acquisition, run.train.seed, run.own_modules))

    @property
    def batching(self) -> Batching:
        train = self.run.train
        return Batching(train.batch_size, train.seed, train.augment, self.hooks.transform, train.noise, train.crop)

    @functools.cached_property
    def simulated(self) -> Recipe:
        """The part of the run's recipe whose data the method needs."""
        return self.method.simulated_part(self.run.data, self.batching, self.given_media)

    def record(self) -> dict:
        """All that the result depends on, for config.json and the model's file."""
        own = {"classes": class_names(self.method, self.run.model), "own_functions": self.hooks.record()}
        return self.run.record() | own | {"initial": self.initial}

    def starting_from(self, model: Model | None) -> "Job":
        """The job, begun with the weights of `model` and, if the acquisition is the same, with its statistics."""
        if model is None:
            return self
        method, theirs = self.method, model.method
        remedy = f"The initial model is {model}. Give this run the same latent, network, objective and sizes."
        for one, other in ((method, theirs), (method.latent, theirs.latent), (method.network, theirs.network)):
            if type(one).__name__ != type(other).__name__:
                raise BpdiffError(f"This run has {type(one).__name__} in place of {type(other).__name__}. {remedy}")
            arguments, their_arguments = (dict(getattr(module, "arguments", ())) for module in (one, other))
            weightless = {*getattr(one, "weightless_arguments", ())}
            for name in sorted(weightless & their_arguments.keys() - arguments.keys()):
                warnings.warn(
                    f"The initial model has {name} = {their_arguments[name]} and this run has none, so a short run "
                    "may end worse than it began. To keep them, give them in model.network_options.",
                    stacklevel=2,
                )
            for name in sorted({*arguments, *their_arguments} - weightless):
                here, there = (given.get(name, "its default") for given in (arguments, their_arguments))
                if here != there:
                    raise BpdiffError(f"This run has {name} = {here} in place of {there}. {remedy}")
        arrays = fitting_arrays(method, named_weights(theirs.networks) | named_buffers(theirs.networks), remedy)
        statistics = theirs.statistics if model.acquisition == self.run.data.acquisition else None
        method = method.replace(networks=with_weights(method.networks, arrays), statistics=statistics)
        return dataclasses.replace(self, method=method, initial=fingerprint(model))
