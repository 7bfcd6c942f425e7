"""The section [nuisance]: the unknowns besides those that the channel encodes."""

import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name

DRIFT = "drift"
READOUT = "readout"
PHOTONS = "photons"
T2 = "t2"
#: Nuisances of the truth's motion and of the detector, which the channel never sees.
NOT_OF_THE_CHANNEL = (DRIFT, READOUT, PHOTONS)
#: What the values of each of those are, and the greatest that they may be. None is negative.
_MEANINGS = {DRIFT: ("step", np.inf), READOUT: ("probability", 1), PHOTONS: ("count", np.inf)}
#: Where a prior's error names its own section: at the start of a line, or in advice at its end. The
#: word may also occur in a file's name or a value, which must stay as the user wrote it.
_PRIOR_SECTION = re.compile(r"^prior\b|(?<= in )prior(?=\.file$)", re.MULTILINE)
_EXAMPLE = '{ kind = "uniform", low = 0, high = 0.1 }'


def nuisance_prior(key: str, value: Any, files: Files) -> Prior:
    """The prior of a key of [nuisance], from its table or as it is."""
    if not isinstance(value, Mapping | Prior):
        raise InputError(f"nuisance.{key}: expected a prior, as in {_EXAMPLE}, got {value!r:.80}")
    try:
        if isinstance(value, Prior):
            return value.as_nuisance(key)
        table = {normal_name(str(k)): v for k, v in value.items()}
        return Prior.from_table(table, files).as_nuisance(key)
    except InputError as error:
        raise InputError(_PRIOR_SECTION.sub(lambda _: f"nuisance.{key}", str(error))) from None


def _check_value(channel: Channel, key: str, value: float) -> None:
    if key not in NOT_OF_THE_CHANNEL:
        channel.checked({key: value})
        return
    meaning, greatest = _MEANINGS[key]
    if not 0 <= value <= greatest:
        raise InputError(f"expected a {meaning}")


def allowed_sizes(channel: Channel, parameters: int) -> dict[str, tuple[int, ...]]:
    """The keys that [nuisance] may have, and how many values the prior of each may describe."""
    own = {READOUT: (1, 2), PHOTONS: (2,), DRIFT: (1, parameters)}
    return dict.fromkeys(channel.settable(), (1,)) | own


class Nuisance(Section):
    """A prior for each of some settable names of the channel, `drift`, `readout` and `photons`."""

    section = "nuisance"

    def __init__(self, /, **keys: Any) -> None:
        given = {normal_name(key): value for key, value in keys.items() if value is not None}
        vars(self)["_priors"] = {
            key: nuisance_prior(key, given[key], Files()) for key in sorted(given)
        }

    @classmethod
    def from_table(cls, table: Mapping[str, Any], files: Files) -> Self:
        return cls(
            **{key: nuisance_prior(key, v, files) for key, v in table.items() if v is not None}
        )

    def keyed(self) -> dict[str, Prior]:
        return dict(vars(self)["_priors"])

    def to_table(self) -> dict[str, Any]:
        return {key: prior.to_table() for key, prior in self.keyed().items()}

    def files(self) -> dict[str, bytes]:
        return {n: data for prior in self.keyed().values() for n, data in prior.files().items()}

    def replace(self, **keys: Any) -> Self:
        return type(self)(**self.keyed() | keys)

    def check(self, channel: Channel, parameters: int) -> None:
        """Raise an InputError unless every value of each prior is one that its key may have."""
        sizes = allowed_sizes(channel, parameters)
        for key, prior in self.keyed().items():
            if key not in sizes:
                raise InputError(f"nuisance.{key}: unknown key; {expected_names(key, sizes)}")
            if prior.size not in sizes[key]:
                raise InputError(
                    f"nuisance.{key}: expected a prior over {sizes[key][-1]} value(s), "
                    f"got one over {prior.size}"
                )
            if key in channel.whole_keys() and not prior.is_discrete:
                raise InputError(f"nuisance.{key}: it is a whole number, so list it in `samples`")
            for end in np.ravel(prior.bounds()).tolist():
                try:
                    _check_value(channel, key, end)
                except InputError as error:
                    raise InputError(
                        f"nuisance.{key}: its prior reaches {end:g} ({error}); set low and high"
                    ) from None


class AssumedNuisance(Nuisance):
    """The stated nuisances, and those that the controller adds from what it knows of the device.

    They may include `t2` for a channel that has no such key.
    """

    def check(self, channel: Channel, parameters: int) -> None:
        """The stated ones were checked with their own problem."""
