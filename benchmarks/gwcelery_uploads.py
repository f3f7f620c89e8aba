"""Give what `rpstream alert` uploads to gwcelery's own functions, and see whether it would become a public alert.

    pip install --target /tmp/gwcelery celery && pip install --target /tmp/gwcelery --no-deps gwcelery==3.0.0
    PYTHONPATH=/tmp/gwcelery python benchmarks/gwcelery_uploads.py

No broker is used, and no server but the stand-in for GraceDB. The binaries weigh under 4 solar masses, as above that
gwcelery's waveform needs a data file that is not on PyPI. It exits 1 if any outcome is not the expected one.
"""

import io
import logging
import sys
import tempfile
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from unittest import mock

import lal
from astropy.utils import data, iers
from celery import Celery
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch
from testbed.alerting import Alerting, moved_to
from testbed.harness import CURVE, START
from testbed.simulated_network import PINNED, detectors, replayed

from rpstream.alerts.origin import as_replayed
from rpstream.bank.templates import Bank
from rpstream.factors.factorize import factorize
from rpstream.factors.model import Factors, Recipe
from rpstream.injections.signals import SPINS, Merger
from rpstream.messages import merger_ns
from rpstream.noise.curves import design_curve
from rpstream.times import gps_now

PSD = design_curve(CURVE)
DISTANCE = 100.0  # Mpc, of each source
OVER_LIGO = -1.8, 0.7  # longitude and latitude
FAR = 1e-10  # Hz. So short a run cannot measure a rate low enough for an alert.
GWCELERY_LABELS = ["EMBRIGHT_READY"]  # It adds this by itself, from the template's masses and aligned spins.


def import_tasks() -> tuple[ModuleType, ModuleType]:
    """gwcelery's `superevents` and `bayestar`, without the packages around them, which set up Kafka and telemetry."""
    root = Path(find_spec("gwcelery").origin).parent
    for name, folder in ("gwcelery", "."), ("gwcelery.tasks", "tasks"), ("gwcelery.igwn_alert", "igwn_alert"):
        sys.modules[name] = ModuleType(name)
        sys.modules[name].__path__ = [str(root / folder)]
    sys.modules["igwn_alert.client"] = mock.Mock(DEFAULT_SERVER=None)
    app = sys.modules["gwcelery"].app = Celery(broker="memory://", config_source=import_module("gwcelery.conf"))
    app.conf.gracedb_host = "127.0.0.1"  # Only for the link in a map's header.
    return import_module("gwcelery.tasks.superevents"), import_module("gwcelery.tasks.bayestar")


def found(bank: Bank, recipe: Recipe, seconds: int, ifos: tuple[str, ...] = ("H1", "L1")) -> dict:
    """The candidate of a source with the masses and spins of the bank's one template, moved to the present."""
    factors = Factors(bank, PSD, recipe, list(factorize(bank, PSD, recipe)))
    template = {name: column[0].item() for name, column in bank.columns().items()}
    merger = Merger(
        time_ns=(START + seconds - 4) * 10**9,
        distance=DISTANCE,
        ra=lal.GreenwichMeanSiderealTime(START + seconds) + OVER_LIGO[0],
        dec=OVER_LIGO[1],
        spins=tuple(template.get(name, 0.0) for name in SPINS),
        **{name: template[name] for name in ("mass1", "mass2", "f_lower", "approximant")},
    )
    messages = replayed(factors, detectors(ifos, [merger], 0, seconds), PINNED)
    best = max((one for one in messages if one["type"] == "candidate"), key=lambda one: one["snr"])
    return moved_to(best, gps_now()) | {"far": FAR}


def cases() -> dict[str, tuple[dict, bool]]:
    """Each candidate, and whether it should be published."""
    neutron_stars = Bank.of(1.6, 1.4)
    precessing = Bank.of(2.4, 1.4, approximant="IMRPhenomXP", spin1x=0.6)
    aligned = found(neutron_stars.resolved(50), Recipe(), 40)
    early = found(Bank.of(2.0, 1.9).resolved(22), Recipe(f_high=29, early_warning=True), 110)
    return {
        "aligned": (aligned, True),
        "precessing": (found(precessing.resolved(50), Recipe(), 40), True),
        "early-warning": (early, True),
        "with-KAGRA": (found(neutron_stars.resolved(50), Recipe(), 40, ("H1", "K1", "L1")), True),
        "replayed": (as_replayed(aligned, []), False),
        "injected": (as_replayed(aligned, [merger_ns(aligned)]), False),
        "played": (moved_to(aligned, gps_now() - 7200), False),
    }


def localized(bayestar: ModuleType, event: dict) -> str:
    fits = bayestar.localize(dict(event["files"])["coinc.xml"], event["public"]["graceid"])
    sky_map = read_sky_map(io.BytesIO(fits), moc=True)
    (area,) = crossmatch(sky_map, contours=[0.9]).contour_areas
    return f"BAYESTAR gives {area:,.0f} deg² at {sky_map.meta['distmean']:.0f} ± {sky_map.meta['diststd']:.0f} Mpc"


def makes_superevent(superevents: ModuleType, event: dict) -> bool:
    """As when gwcelery hears that the last of the labels it waits for has been added."""
    alert = {"alert_type": "label_added", "data": {"name": "SKYMAP_READY"}, "object": event}
    with mock.patch.object(superevents, "process") as process:
        superevents.handle(alert)
    return process.si.called


def check(alerting: Alerting) -> bool:
    (superevents, bayestar), all_right = import_tasks(), True
    alerting.start()
    for name, (candidate, is_expected) in cases().items():
        alerting.present = candidate["end_time"]
        alerting.publisher.publish(candidate | {"id": name})
        stored = alerting.event(name)
        labels = [*stored["labels"], *GWCELERY_LABELS, "SKYMAP_READY"]
        event = stored["public"] | {"labels": labels, "processing_status": "complete"}
        is_published = makes_superevent(superevents, event) and superevents.should_publish(event)
        outcome = f"published; {localized(bayestar, stored)}" if is_published else "not published"
        print(f"{name}: {outcome}", "" if is_published == is_expected else "WRONG", flush=True)
        all_right &= is_published == is_expected
    return all_right


if __name__ == "__main__":
    data.conf.allow_internet = iers.conf.auto_download = False
    iers.conf.auto_max_age = None
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        sys.exit(not check(Alerting(Path(scratch), stack)))
