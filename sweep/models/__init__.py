"""Models turn cases into programs, and solutions into rows."""

from functools import cache
from importlib import import_module

from sweep.errors import SettingError, suggest
from sweep.models.base import Model

MODELS = {"relaxation": "sweep.models.relaxation.model:Relaxation"}


@cache
def find_model(name: str) -> Model:
    if name not in MODELS:
        raise SettingError("model", f"'{name}' is not known. {suggest(name, MODELS)}")
    module, _, attribute = MODELS[name].partition(":")
    return getattr(import_module(module), attribute)()
