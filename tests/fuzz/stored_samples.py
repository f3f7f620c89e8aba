"""The same for the files that a search keeps for itself."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
from samples import Sample
from support import CURVE, START, factors_of, noise, random_bank

from rpstream.alerts.outbox import Entry
from rpstream.coincidence.network import Network
from rpstream.factors.fitting import Usage, fit_factors
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.banks.shard_file import read_shards, write_shards
from rpstream.io.model_file import read_model
from rpstream.io.results import job_file
from rpstream.io.results.journal import Journal
from rpstream.io.results.search_files import Manifest, read_manifest
from rpstream.io.results.spool import Spool, Stride
from rpstream.io.results.stored_streams import stored_streams
from rpstream.model import default_model
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.whitening import WhiteningFilter
from rpstream.pipeline.archive.filtering import Job, filter_job
from rpstream.pipeline.network.saved_background import SavedBackground
from rpstream.pipeline.settings import Settings
from rpstream.ranking.ranked_bank import RankedBank

RELEASED = Path(__file__).parents[1] / "released" / "1b76cc2"
SPOOLED = "0-0.v1"


def model(path):
    population = read_model(path).population
    return np.array([population.horizon, *population.hole_masses])


def manifest(path):
    return np.ravel(read_manifest(path.parent).searched.get("H1", [])).astype(float)


def outbox_entry(path):
    return np.array([Entry(path.parent).uploaded[name] for name in ("far", "snr", "end_time")], float)


def spool(path):
    messages = Spool(path.parent, 600).after(0)
    assert all(isinstance(frame, bytes) for frames in messages for frame in frames)
    return np.array([len(messages)])


def journal(path):
    with closing(Journal(path)) as opened:
        opened.verify()
        return np.array([opened.latest("event"), len(opened.after("event", 0, 100)), len(opened.recall("checkpoint"))])


def stored_samples(folder):
    """By file name. A cache that is damaged is made again, which gives what the sound one does."""
    released = read_factors(RELEASED / "factors.h5")
    factors = factors_of(random_bank(2, (30, 32), (30, 32)))
    shards = fit_factors(factors, WhiteningFilter(Conditioning(RATE, 25), CURVE), Usage(1)).shards
    write_shards(folder / "made.shards", shards)
    settings = Settings.model_validate({"reconstructor": {"snr_threshold": 3.0}})
    job = Job(noise(16), START * RATE, (START + 16) * RATE)
    job_file.write_job(
        folder / "made-job.h5", filtered := filter_job(RankedBank(factors, default_model()), settings, job)
    )
    with closing(Spool(folder, 600)) as writer:
        for second in range(6):
            writer.add(second, Stride(second + 1, [b"psd"], [[b"status"], [b"triggers", b"column"]]))
    network = Network(released, ("H1", "L1"), 1e-3, 8, 1, 1)

    def background(path):
        SavedBackground(network, released).start_from(path)
        return np.array([network.background.pages.seconds("H1L1")])

    def triggers(path):
        with stored_streams(path, released) as streams:
            return np.array([sum(1 for _ in stream) for stream in streams.values()])

    def fitted(path):
        return np.concatenate([shard.mixing.coefficients for shard in read_shards(path) or shards])

    def archive_job(path):
        return (job_file.read_triggers(path) if job_file.is_sound(path) else filtered.triggers)["snr"]

    listed = Manifest(bank="b", jobs={"H1": ["a.h5"]}, injected_jobs={}, searched={"H1": [(1, 2)]}, signals=[])
    candidate = json.loads(next(RELEASED.glob("outbox/*/candidate.json")).read_text())
    candidate["candidate"] = {name: value for name, value in candidate["candidate"].items() if np.isscalar(value)}
    return {
        "model.toml": Sample(b"version = 1\n[population]\nhorizon = 9.5\nhole_masses = [6.5, 7.5, 50.5]\n", model),
        "search.json": Sample(listed.model_dump_json().encode(), manifest),
        "candidate.json": Sample(json.dumps(candidate).encode(), outbox_entry),
        SPOOLED: Sample((folder / SPOOLED).read_bytes(), spool),
        "journal.sqlite": Sample((RELEASED / "daemon-journal.sqlite").read_bytes(), journal),
        "background.sqlite": Sample((RELEASED / "background.sqlite").read_bytes(), background),
        "triggers.h5": Sample((RELEASED / "triggers.h5").read_bytes(), triggers),
        "fit.shards": Sample((folder / "made.shards").read_bytes(), fitted, has_checksum=True),
        "job.h5": Sample((folder / "made-job.h5").read_bytes(), archive_job, has_checksum=True),
    }
