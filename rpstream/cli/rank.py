from pathlib import Path
from typing import Any

import click

from rpstream.cli import options
from rpstream.cli.repeats import Once


@click.command("rank")
@click.argument("triggers", metavar="TRIGGERS.h5", type=options.PATH)
@click.option("--factors", cls=Once, type=options.PATH, metavar="FACTORS.h5", help="Those that the replay used.")
@options.model
@options.max_far
@click.option("--background", type=options.PATH, metavar="PATH", help="Start from an earlier run's background.")
@click.option("--pipeline", type=options.PATH, metavar="PIPELINE.toml", help="Settings, which flags override.")
@click.option("--coincs", type=options.PATH, metavar="DIR", help="Write each candidate's coinc XML file here.")
@options.as_json
def command(triggers: Path, pipeline: Path | None, coincs: Path | None, as_json: bool, **values: Any) -> None:
    """Rank a replay's stored triggers again, without filtering.

    With the replay's own settings it gives the replay's candidates.
    """
    from rpstream.cli.printing import CANDIDATE_HEADINGS, candidate_cells, print_json, print_table
    from rpstream.io.banks.factor_file import read_factors
    from rpstream.io.results.stored_streams import stored_streams
    from rpstream.pipeline.loading import load_pipeline
    from rpstream.pipeline.network.replay import replay_network
    from rpstream.pipeline.settings import Estimates

    loaded = load_pipeline(pipeline, options.take_setting_flags(values), live=False)
    if not loaded.shared.factors:
        raise click.UsageError("Give --factors.")
    factors = read_factors(loaded.shared.factors)
    with stored_streams(triggers, factors) as streams:
        rules = loaded.coincidence.model_copy(update={"estimates": Estimates(enabled=False)})
        messages = replay_network(loaded.shared, rules, factors, streams, coincs)
        candidates = [message for message in messages if message["type"] == "candidate"]
    if as_json:
        for candidate in candidates:
            print_json(candidate)
        return
    print(f"ranked the triggers of {', '.join(streams)}; candidates: {len(candidates)}")
    if candidates:
        print_table(CANDIDATE_HEADINGS, map(candidate_cells, sorted(candidates, key=lambda one: -one["statistic"])))
