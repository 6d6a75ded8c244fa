"""`invgft bench`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from invgft import InvalidInput
from invgft_service.cli._terminal import ServerOption, note, progress

if TYPE_CHECKING:
    from invgft_service.job_models import Job
    from invgft_service.study import Summary


def bench(
    preset: Annotated[
        str | None,
        Option(help="table1 to table5, tableS1 to tableS4, warm-starts or figure1."),
    ] = None,
    designs: Annotated[
        list[str] | None, Option("--design", help="Such as gaussian:n=50,sigma=4. Repeat for more.")
    ] = None,
    methods: Annotated[
        list[str] | None, Option("--method", help="Such as anderson:guarded. Repeat for more.")
    ] = None,
    replications: Annotated[
        int | None, Option(help="Draws of each random design; 50 by default.")
    ] = None,
    seed: Annotated[int, Option(help="With the replication, it fixes each draw.")] = 0,
    report: Annotated[Path, Option(help="Where the HTML report goes.")] = Path("report.html"),
    output: Annotated[
        Path | None, Option("--output", "-o", help="Also write the figures, as .json or .csv.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Ray actors, without --server; one a core by default.")
    ] = None,
    server: ServerOption = None,
) -> None:
    """Compare the paper's solvers and the default kernel, on Table 1 unless told otherwise."""
    import rich

    from invgft_service import formats, study
    from invgft_service.formats import codec
    from invgft_service.jobs import benchmark

    asked = {
        "preset": preset or (None if designs or methods else "table1"),
        "designs": designs,
        "methods": methods,
        "replications": replications,
        "seed": seed,
    }
    plan = benchmark.parse(asked)
    _check_outputs(report, output)
    with progress("Solving") as update:

        def show(job: "Job") -> None:
            update(job.done, job.total)

        if server is None:
            from invgft_service.jobs.embedded import run_study
            from invgft_service.settings import Settings

            summary = run_study(plan, Settings.load(workers=workers), show)
        else:
            summary = _run_on(server, asked, show)

    rich.print(study.to_table(summary))
    if output:
        with formats.replacing(output) as file:
            is_csv = output.suffix.lower() == ".csv"
            file.write(study.to_csv(summary).encode() if is_csv else codec.dump_json(summary))
    with formats.replacing(report) as file:
        file.write(study.report_html(summary).encode())
    note(f"The report is in {report}.")


def _check_outputs(report: Path, output: Path | None) -> None:
    """Refuse now what would otherwise fail after minutes of work."""
    if output and output.suffix.lower() not in (".json", ".csv"):
        raise InvalidInput(f"{output} must end in .json or .csv. For the page, use --report.")
    for path in filter(None, (report, output)):
        if path.is_dir() or not path.parent.is_dir():
            raise InvalidInput(f"Cannot write {path}. Name a file in a folder that exists.")


def _run_on(server: str, study: dict[str, Any], show: Callable[["Job"], None]) -> "Summary":
    import orjson

    from invgft_service.client import Client

    with Client(server) as client:
        job = client.submit_benchmark(**study)
        note(f"Started job {job.id}.")
        try:
            client.wait(job, progress=show)
        except KeyboardInterrupt:
            client.cancel(job)
            raise
        summary: Summary = orjson.loads(client.result(job))
    return summary
