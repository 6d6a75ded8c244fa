"""What a study is to run, and its division into short units of work."""

import math
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from invgft import InvalidInput
from invgft._operations import OPERATIONS, Options, check_choice, check_names
from invgft_service.study import published
from invgft_service.study.names import DEFAULT, parse_design, parse_method

REPLICATIONS = 50
TIMINGS = 5  # a design with nothing random is timed this often, and the least time counts
FULL_SIZE = 100  # a preset's larger designs get fewer draws, since each takes far longer
UNIT_SECONDS = 0.05  # the longest that a unit should hold up a request or a cancellation
MAX_RUNS = 200_000  # the records of a study are summarized in memory
MAIN_METHODS = ("fixed-point", "broyden", "newton", "fp+n")

DesignName = Annotated[str, Field(max_length=200), AfterValidator(lambda t: parse_design(t).name)]
MethodName = Annotated[str, Field(max_length=200), AfterValidator(lambda t: parse_method(t).name)]


class Unit(NamedTuple):
    """One method on `count` replications of one design, from replication `first` on."""

    design: str
    method: str
    seed: int
    first: int
    count: int  # type: ignore[assignment]  # hides tuple.count, which nothing here needs

    @property
    def seconds(self) -> float:
        """A rough time on one core."""
        design, options = parse_design(self.design), parse_method(self.method).options
        hardness = 1 + min(float(design.parameters.get("sigma", 0)), 20)
        solving = OPERATIONS["inverse"].seconds(design.n, options) * hardness * design.steps
        drawing = OPERATIONS["inverse"].seconds(design.n, Options(kernel="eigen")) / 4
        return self.count * (solving + drawing)


class Study(BaseModel):
    """A benchmark: a preset, or designs crossed with methods. The default kernel is always run."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        json_schema_extra={
            "examples": [
                {"preset": "table1"},
                {
                    "designs": ["toeplitz:n=100,rho=0.9", "gaussian:n=50,sigma=2"],
                    "methods": ["fp+n", "broyden:globalized"],
                    "replications": 20,
                    "seed": 1,
                },
            ]
        },
    )

    preset: str | None = Field(None, description=f"One of {', '.join(published.PRESETS)}.")
    designs: list[DesignName] | None = Field(
        None, min_length=1, max_length=32, description="Such as 'wishart' or 'gaussian:sigma=4'."
    )
    methods: list[MethodName] | None = Field(
        None,
        min_length=1,
        max_length=32,
        description="Such as 'fp+n' or 'anderson:guarded'. By default, the four of Table 1.",
    )
    replications: int | None = Field(
        None, ge=1, le=MAX_RUNS, description=f"Draws of a random design; {REPLICATIONS} by default."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="With the replication, it fixes each draw.")

    @model_validator(mode="before")
    @classmethod
    def _check_fields(cls, given: Any) -> Any:
        if isinstance(given, dict):
            check_names(given, cls.model_fields)
        return given

    @model_validator(mode="after")
    def _check_plan(self) -> Self:
        if self.preset is not None:
            check_choice("preset", self.preset, published.PRESETS)
            if self.designs or self.methods:
                raise InvalidInput("A preset has its own designs and methods. Leave those out.")
        elif not self.designs:
            raise InvalidInput("Name a preset, such as 'table1', or designs, such as 'wishart'.")
        runs = sum(cell.count for cell in self.cells())
        if runs > MAX_RUNS:
            raise InvalidInput(
                f"This study has {runs:,} runs, and the limit is {MAX_RUNS:,}. "
                "Lower replications, or split it."
            )
        return self

    @property
    def seconds(self) -> float:
        """A rough time on one core."""
        return sum(cell.seconds for cell in self.cells())

    @property
    def largest_n(self) -> int:
        return max(parse_design(cell.design).n for cell in self.cells())

    def cells(self) -> list[Unit]:
        """All the work of each method on each design, in the order of the summary's rows."""
        cells = []
        for design, draws in self._draws().items():
            draws.setdefault(DEFAULT, max(draws.values()))
            for method, count in draws.items():
                runs = count if parse_design(design).is_random else TIMINGS
                cells.append(Unit(design, method, self.seed, 0, runs))
        return cells

    def units(self) -> list[Unit]:
        """The cells, cut into pieces of about `UNIT_SECONDS` where single runs are shorter."""
        units = []
        for cell in self.cells():
            size = max(1, int(UNIT_SECONDS * cell.count / cell.seconds))
            for first in range(0, cell.count, size):
                units.append(cell._replace(first=first, count=min(size, cell.count - first)))
        return units

    def _draws(self) -> dict[str, dict[str, int]]:
        """The number of draws, by design and then by method."""
        replications = self.replications or REPLICATIONS
        if self.designs:
            methods = self.methods or MAIN_METHODS
            return {design: dict.fromkeys(methods, replications) for design in self.designs}
        draws: dict[str, dict[str, int]] = {}
        for cell in published.cells():
            if cell.preset == self.preset:
                design = parse_design(cell.design)
                weight = max(1, (design.n / FULL_SIZE) ** 2) * design.steps
                count = min(cell.draws, math.ceil(replications / weight))
                draws.setdefault(cell.design, {})[cell.method] = count
        return draws
