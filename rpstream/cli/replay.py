from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options, strain

if TYPE_CHECKING:
    from rpstream.factors.model import Factors
    from rpstream.pipeline.settings import Settings


@click.command("replay")
@strain.choice
@click.option("--bank", type=options.PATH, metavar="BANK", help="Factorize this first, in place of --factors.")
@options.f_low
@options.approximant
@options.search
@click.option("--pipeline", type=options.PATH, metavar="PIPELINE.toml", help="Settings, which flags override.")
@click.option("--paced", is_flag=True, help="Go at the speed of real time.")
@click.option("-o", "--output", type=options.PATH, metavar="TRIGGERS.h5", help="Write triggers and messages here.")
@options.as_json
def command(
    bank: Path | None,
    f_low: float | None,
    approximant: str | None,
    pipeline: Path | None,
    paced: bool,
    output: Path | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Search archived or simulated strain.

    STRAIN is GWF, HDF5 or text files, directories, globs or caches.
    """
    if bank and values["factors"]:
        raise click.UsageError("Give --bank or --factors, not both.")

    from rpstream.cli.printing import EVENT_HEADINGS, event_cells, print_json, print_table, progress
    from rpstream.io.atomic import atomic_path, require_distinct, require_writable
    from rpstream.pipeline.loading import load_settings

    settings = load_settings(pipeline, options.take_setting_flags(values))
    if not (bank or settings.factors):
        raise click.UsageError("Give --bank or --factors.")
    if output:
        require_writable(output)
        require_distinct(output, [*values["strain"], bank, settings.factors, pipeline])
    chosen = strain.ChosenStrain.open(settings.source.channel, **values)

    from rpstream.io.trigger_file import trigger_writer
    from rpstream.pipeline.replay import messages_of, open_replay_publisher, replay_nodes

    events, searched = [], 0.0
    with ExitStack() as stack:
        publisher = open_replay_publisher(settings.output, stack)
        factors = _factors(settings, bank, f_low, approximant)
        (archive,) = chosen.with_injections(factors.f_low)
        nodes = replay_nodes(settings, factors, archive, start=chosen.start, stop=chosen.stop, paced=paced)
        writer = output and stack.enter_context(trigger_writer(stack.enter_context(atomic_path(output)), factors))
        publisher.wait_for_subscribers(settings.output.wait_for_subscribers)
        update = stack.enter_context(progress("seconds searched"))
        for message in stack.enter_context(closing(messages_of(nodes, publisher))):
            publisher.publish(message)
            if writer:
                writer.add(message)
            if as_json and message["type"] in ("event", "status"):
                print_json(message)
            elif message["type"] == "event":
                events.append((-message["reweighted_snr"], event_cells(message)))
            if message["type"] == "status":
                searched += sum(stop - start for start, stop in message["searched"]) / 1e9
                update(searched)
    if not as_json:
        print(f"searched {searched:g} s with {len(factors.bank)} templates; events: {len(events)}")
        if events:
            print_table(EVENT_HEADINGS, [cells for _, cells in sorted(events)])


def _factors(settings: "Settings", bank_path: Path | None, f_low: float | None, approximant: str | None) -> "Factors":
    from rpstream.cli.factorize import groups_with_progress
    from rpstream.errors import InputError
    from rpstream.factors.model import Factors, Recipe
    from rpstream.io.factor_file import read_factors
    from rpstream.io.psds import read_psd
    from rpstream.pipeline.factorizing import load_bank

    if bank_path:
        bank, psd = load_bank(bank_path, f_low, approximant), read_psd(options.DESIGN_CURVE)
        return Factors(bank, psd, Recipe(), list(groups_with_progress(bank, psd, Recipe())))
    assert settings.factors
    factors = read_factors(settings.factors)
    if (f_low and f_low > factors.f_low) or (approximant and any(factors.bank.approximant != approximant)):
        raise InputError(
            f"{settings.factors}: these factors have their own waveforms, from {factors.f_low:g} Hz; "
            "give --f-low and --approximant to `rpstream factorize`"
        )
    return factors
