"""The relaxation as the engine sees it."""

from collections.abc import Callable, Iterator

from sweep.models.base import Accepted, Model, Outcome, Rejected
from sweep.models.relaxation.columns import COLUMNS
from sweep.models.relaxation.plant import Plant
from sweep.models.relaxation.resolve import resolve
from sweep.models.relaxation.schema import RelaxationSettings
from sweep.study.block import Block


class Relaxation(Model):
    settings = RelaxationSettings
    columns = COLUMNS

    def prepare(self, block: Block) -> Iterator[Accepted | Rejected]:
        assert isinstance(block.settings, RelaxationSettings)
        return resolve(block.settings, block.numbers, len(block))

    def solve(self, batch: Plant) -> Outcome:
        from sweep.models.relaxation.pipeline import solve_and_judge  # only workers need the kernels

        return solve_and_judge(batch)

    def check_setup(self, batch: Plant) -> None:
        batch.choice.check()

    def warm_up(self, notify: Callable[[str], None]) -> None:
        from sweep.conic.trial import compile_kernels

        compile_kernels(notify)
