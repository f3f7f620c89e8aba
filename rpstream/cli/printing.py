"""What commands show people: progress, tables and one-line summaries of messages."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from rpstream.io.results.json_lines import to_json
from rpstream.messages import Candidate, Estimate, Event, Member, Message, Status, Timed, merger_ns
from rpstream.messages.words import classes_in_words, duration_in_words, far_in_words, shape_in_words
from rpstream.times import utc

UNPRINTABLE = (KeyError, TypeError, ValueError, AttributeError, IndexError, ArithmeticError)
"""What printing raises for a message that lacks its fields, or has values of other kinds."""

EVENT_HEADINGS = (
    "ifo",
    "GPS time",
    "SNR",
    "reweighted",
    "chisq",
    "template",
    "mass1",
    "mass2",
    "spin1z",
    "spin2z",
    "ranking",
    "flags",
)

CANDIDATE_HEADINGS = ("ifos", "GPS time", "SNR", "statistic", "FAR/Hz", "template", "mass1", "mass2", "flags", "source")


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the amount done. A log gets a line now and then."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    left = [TextColumn("left"), TimeRemainingColumn()] if total else []
    with Progress(
        *columns, *left, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=total)
        logged_at, first = 0.0, None

        def update(done: float) -> None:
            nonlocal logged_at, first
            bar.update(task, completed=done)
            elapsed = bar.tasks[0].elapsed or 0
            began, done_then = first = first or (elapsed, done)  # What came before was preparation.
            if not console.is_terminal and elapsed > max(logged_at + 5, 1.25 * logged_at):
                logged_at = elapsed
                rest = f" of {total:.0f}" if total else ""
                if total and done > done_then:
                    rest += f", about {duration_in_words((elapsed - began) * (total - done) / (done - done_then))} left"
                console.out(f"rpstream: {label}: {done:.0f}{rest}")

        yield update


def print_json(message: Mapping[str, object]) -> None:
    print(to_json(message), flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Plain columns, which are never wrapped or cut short in a narrow terminal or a pipe."""
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def gps(message: Timed) -> str:
    return f"{message['end_time']}.{message['end_time_ns'] // 100_000:04d}"


def event_cells(event: Event) -> list[str]:
    return [
        event["ifo"],
        gps(event),
        *(f"{value:.2f}" for value in (event["snr"], event["reweighted_snr"], event["chisq"])),
        str(event["template_id"]),
        *(f"{value:.3f}" for value in (event["mass1"], event["mass2"])),
        *(f"{value:.2f}" for value in (event["spin1z"], event["spin2z"])),
        f"{event['ranking_snr']:.2f}" if "ranking_snr" in event else "",  # The first release's events have none.
        ",".join(event["flags"]),
    ]


def candidate_cells(candidate: Candidate) -> list[str]:
    return [
        ",".join(candidate["ifos"]),
        gps(candidate),
        *(f"{value:.2f}" for value in (candidate["snr"], candidate["statistic"])),
        f"{'~' if candidate.get('far_is_extrapolated') else '<' * candidate['far_is_limit']}{candidate['far']:.1e}",
        str(candidate["template_id"]),
        *(f"{value:.3f}" for value in (candidate["mass1"], candidate["mass2"])),
        ",".join(["single"] * candidate["single_detector"] + candidate["flags"]),
        classes_in_words(candidate.get("p_astro", {})).partition(",")[0],
    ]


def candidate_text(candidate: Candidate) -> str:
    """The first release's candidates have no probabilities."""
    far = far_in_words(candidate["far"], candidate["far_is_limit"], candidate.get("far_is_extrapolated", False))
    mass1, mass2 = candidate["mass1"], candidate["mass2"]
    seen = (
        f"{ifo} {one['snr']:.1f} at {(merger_ns(one) - merger_ns(candidate)) / 1e6:+.1f} ms"
        for ifo, one in candidate["detectors"].items()
    )
    parts = [
        _labelled(CANDIDATE_HEADINGS[:-1], candidate_cells(candidate)[:-1]),
        f"{utc(merger_ns(candidate))} UTC",
        f"{candidate['lead']:.0f} s early, at {candidate['f_final']:g} Hz" if candidate.get("lead") else "",
        far,
        classes_in_words(candidate.get("p_astro", {})),
        f"chirp mass {(mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2:.4g}",
        f"spins {candidate['spin1z']:.2f} {candidate['spin2z']:.2f}",
        shape_in_words(candidate),
        ", ".join(seen),
    ]
    return "  ".join(filter(None, parts))


def estimate_text(estimate: Estimate) -> str:
    parts = [
        estimate["candidate"],
        "chirp mass {1:.5g} ({0:.5g} to {2:.5g})".format(*estimate["chirp_mass"]),
        "mass ratio {1:.2f} ({0:.2f} to {2:.2f})".format(*estimate["mass_ratio"]),
        "effective spin {1:.2f} ({0:.2f} to {2:.2f})".format(*estimate["chi_eff"]),
        "{1:.0f} Mpc ({0:.0f} to {2:.0f})".format(*estimate["distance"]),
        f"{estimate['sky_area']:,.0f} deg²",
        f"HasNS {estimate['HasNS']:.2f}",
    ]
    return "  ".join(parts + [f"WARNING: {warning}" for warning in estimate["warnings"]])


def _labelled(headings: Sequence[str], cells: Sequence[str]) -> str:
    rest = zip(headings[2:], cells[2:], strict=True)
    return f"{cells[0]} {cells[1]}  " + "  ".join(f"{name} {cell}" for name, cell in rest if cell)


def summary(message: Message) -> str:
    """One line of printable text. A publisher's strings cannot drive the terminal."""
    match message["type"]:
        case "event":
            text = f"{_labelled(EVENT_HEADINGS, event_cells(message))}  {shape_in_words(message)}".rstrip()
        case "candidate":
            text = candidate_text(message)
        case "estimate":
            text = estimate_text(message)
        case "sensitivity":
            text = f"{message['found']} found, {message['missed']} missed, {message['not_searched']} not searched"
            if message["sensitive_distance"] is not None:
                text += f"; sensitive distance {message['sensitive_distance']:.1f} Mpc"
                text += f" at {far_in_words(far)}" if (far := message.get("far")) else ""
        case "status":
            text = f"{message['ifo']} {message['stop_ns'] / 1e9:.2f}  {status_text(message)}"
        case "triggers":
            text = f"{message['ifo']} {message['stop_ns'] / 1e9:.2f}  {len(message['snr'])}"
        case "missed":
            text = f"{message['count']} of topic {message['topic']}"
        case _:
            text = f"{message.get('ifo', '')} epoch {message.get('factor_epoch')}"
    return "".join(character for character in f"{message['type']} {text}" if character.isprintable())


def member_text(ifo: str, member: Member) -> str:
    """A detector of a network. Earlier releases give no gap or range."""
    parts = [f"{ifo} {member['state']}" + (f" ({gap})" if (gap := member.get("gap")) else "")]
    if (range_mpc := member.get("range_mpc")) is not None:
        parts.append(f"range {range_mpc:.0f} Mpc")
    if member["lag"] is not None:
        parts.append(f"lag {member['lag']:.2f} s")
    if member["behind"]:
        parts.append(f"{member['behind']:.0f} s behind")
    return "".join(filter(str.isprintable, "  ".join(parts)))


def status_text(status: Status) -> str:
    parts = [
        status["state"] + (f" ({status['gaps'][-1][2]})" if status["state"] != "searching" and status["gaps"] else "")
    ]
    if status["range_mpc"] is not None:
        parts.append(f"range {status['range_mpc']:.0f} Mpc")
    if status["lag"] is not None:
        parts.append(f"lag {status['lag']:.2f} s")
    parts += [f"drift {status['drift']:.1%}", f"epoch {status['factor_epoch']}"]
    parts += [f"{ifo} {one['state']}" for ifo, one in status.get("detectors", {}).items()]
    return "  ".join(parts + [f"ALARM: {alarm}" for alarm in status["alarms"]])
