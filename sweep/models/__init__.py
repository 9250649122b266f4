"""Models turn cases into programs, and solutions into rows."""

import copyreg
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import cast

from sweep.errors import SettingError, suggest
from sweep.models.base import BatchModel, Reference
from sweep.models.outputs import Outputs
from sweep.models.user.interface import Model

DEFAULT_MODEL = "relaxation"
BUILT_IN = {
    "relaxation": "sweep.models.network.model:Network",
    "chemostat": "sweep.models.nonconvex.chemostat.model:Chemostat",
    "penicillin": "sweep.models.nonconvex.penicillin.model:Penicillin",
    "heat_recovery": "sweep.models.nonconvex.heat_recovery.model:HeatRecovery",
}
# The modules that hold a built-in model's OUTPUTS, where they differ from those of users' models.
DECLARATIONS = {"relaxation": "sweep.models.network.outputs"}
ENTRY_POINTS = "sweep.models"


def declared_outputs(name: str) -> Outputs | None:
    """A built-in model's own declarations, without loading its solvers or running a user's code."""
    return import_module(DECLARATIONS[name]).OUTPUTS if name in DECLARATIONS else None


def find_model(name: str | None, folder: Path) -> BatchModel:
    """The model that a study in `folder` names, or the default if it names none."""
    name = DEFAULT_MODEL if name is None else name
    if name in BUILT_IN:
        return load_model(Reference(name))
    from importlib.metadata import entry_points

    from sweep.models.user.sources import gather

    registered = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    if name not in registered and name.lower() == "nonlinear":
        raise SettingError("model", f"'{name}' is not a model. Write formulation = \"nonlinear\" in its place.")
    if name not in registered and ":" not in name:
        choices = suggest(name, [*BUILT_IN, *registered])
        raise SettingError("model", f"'{name}' is not known. {choices} For your own, write file.py:Name.")
    return load_model(gather(registered.get(name, name), folder))


@cache
def load_model(reference: Reference) -> BatchModel:
    from sweep.models.user.importing import modules_of
    from sweep.models.user.plugin import Plugin

    found: type
    if reference.sources:
        found = modules_of(reference).import_class()
    else:
        module, _, attribute = BUILT_IN[reference.name].partition(":")
        found = getattr(import_module(module), attribute)
    model = found() if issubclass(found, BatchModel) else Plugin(cast(type[Model], found), reference)
    model.reference = reference
    copyreg.pickle(type(model), lambda own: (load_model, (own.reference,)))  # so each worker loads it for itself
    return model
