"""A block: cases that differ only in plain numbers, and so are validated once and computed as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sweep.errors import SettingError
from sweep.study.identity import case_ids
from sweep.study.settings import Settings


@dataclass(frozen=True)
class Block:
    count: int
    settings: Settings | SettingError  # with a Swept wherever `numbers` has the key
    numbers: dict[str, np.ndarray]
    shared_cells: dict[str, Any]  # the other axes' columns
    deciding: dict[str, Any]  # what goes into the id

    def __len__(self) -> int:
        return self.count

    @cached_property
    def ids(self) -> list[str]:
        return case_ids(self.deciding, self.numbers, self.count)

    def take(self, cases: np.ndarray) -> "Block":
        numbers = {key: values[cases] for key, values in self.numbers.items()}
        taken = replace(self, count=len(cases), numbers=numbers)
        if "ids" in self.__dict__:
            taken.__dict__["ids"] = [self.ids[case] for case in cases.tolist()]
        return taken

    def with_output(self, **changes: Any) -> "Block":
        if isinstance(self.settings, SettingError):
            return self
        output = self.settings.output.model_copy(update=changes)
        return replace(self, settings=self.settings.model_copy(update={"output": output}))

    def cells(self, case: int) -> dict[str, Any]:
        return self.shared_cells | {key: values[case].item() for key, values in self.numbers.items()}
