"""A daemon in another process, with frames written and messages read from this one."""

import re
import signal
import subprocess
import time
import urllib.error
import urllib.request

from support import START, event_time
from testbed import harness
from testbed.harness import CHANNEL

from rpstream import Subscriber
from rpstream.pipeline.player import write_frame

PATIENCE = 120  # Seconds after which a test gives up. None of them is timed.


def get(log, route):
    """From the address that a search has logged."""
    address = re.findall(r"http://[\d.:]+", log.read_text())[-1]
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address + route) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Live:
    def __init__(self, folder, factors, strain=None, settings="", channel=CHANNEL, psd="aLIGOZeroDetHighPower"):
        self.frames, self.records, self.log = folder / "frames", folder / "records", folder / "log"
        self.frames.mkdir(exist_ok=True)
        self.strain, self.messages, self.process = strain, [], None
        self.endpoint = harness.endpoint(folder)
        self.command = harness.run_command(folder, self.frames, factors, settings)
        self.command += ["--channel", channel, *(["--psd", psd] if psd else [])]
        self.subscriber = Subscriber(self.endpoint, ["event", "status"], follow=True)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.subscriber.close()
        print(self.log.read_text())

    def start(self, *flags):
        with self.log.open("a") as log:
            self.process = subprocess.Popen([*self.command, *flags], stdout=log, stderr=log, start_new_session=True)
        return self

    def samples(self, second):
        rate = self.strain.sample_rate
        return self.strain.read((START + second) * rate, (START + second + 1) * rate)

    def write(self, first, last):
        rate = self.strain.sample_rate
        seconds = self.strain.read((START + first) * rate, (START + last) * rate).reshape(-1, rate)
        return [write_frame(self.frames, "H1", START + first + n, samples) for n, samples in enumerate(seconds)]

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            if message := self.subscriber.receive(0.5):
                self.messages.append(message)
                if condition(message):
                    return message
            else:
                assert self.process.poll() is None, self.log.read_text()
        raise TimeoutError(self.messages[-3:])

    def until_second(self, second, start=START):
        """Until the data up to this second are reported."""
        return self.until(
            lambda message: message["type"] == "status" and message["stop_ns"] > (start + second - 0.5) * 1e9
        )

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        self.until(lambda message: message["type"] == "end")
        return self.process.wait(PATIENCE)

    def get(self, route):
        return get(self.log, route)

    def of(self, kind):
        return [message for message in self.messages if message["type"] == kind]

    @property
    def event_times(self):
        return [round(event_time(event), 1) for event in self.of("event")]

    def gaps(self, start=START):
        """Each as (first second, last second, reason), joined where they touch."""
        joined = []
        for first, last, reason in (gap for status in self.of("status") for gap in status["gaps"]):
            first, last = (first - start * 10**9) / 1e9, (last - start * 10**9) / 1e9
            joined.append((joined.pop()[0] if joined and joined[-1][1:] == (first, reason) else first, last, reason))
        return joined
