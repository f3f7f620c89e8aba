"""GPS time. The leap seconds are LAL's, which are built in; it is imported late because it is slow."""

from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation

from rpstream.errors import InputError

NS_PER_SECOND = 10**9
SECONDS_PER_YEAR = 31_557_600

_LATEST = 2**31 - 1


def gps_now() -> int:
    import lal

    return int(lal.GPSTimeNow())


def parse_time(text: str, flag: str) -> int:
    """GPS nanoseconds, from GPS seconds or an ISO date, which is UTC unless it names a zone.

    >>> parse_time("1126259462.4", "--start"), parse_time("2015-09-14T09:50:45.4", "--start")
    (1126259462400000000, 1126259462400000000)
    """
    try:
        seconds = Decimal(text)
    except InvalidOperation:
        seconds = _from_date(text, flag)
    if not (seconds.is_finite() and 0 <= seconds <= _LATEST):
        raise InputError(f"{flag} {text}: a GPS time must lie between 0 and {_LATEST}")
    return round(seconds * NS_PER_SECOND)


def _from_date(text: str, flag: str) -> Decimal:
    import lal

    try:
        date = datetime.fromisoformat(text.strip().upper().removesuffix("UTC").strip())
    except ValueError:
        raise InputError(f"{flag} {text}: write GPS seconds, or UTC such as 2015-09-14T09:50:45") from None
    date = date.astimezone(UTC) if date.tzinfo else date
    if not 1981 <= date.year <= 2047:
        raise InputError(f"{flag} {text}: the year must lie between 1981 and 2047")
    return lal.UTCToGPS(date.utctimetuple()) + Decimal(date.microsecond) / 10**6


def utc(time_ns: int) -> str:
    """
    >>> utc(1126259462426000000)
    '2015-09-14 09:50:45.42'
    """
    import lal

    seconds, rest = divmod(time_ns, NS_PER_SECOND)
    if not 0 <= seconds <= _LATEST:
        return "out of range"
    return "{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*lal.GPSToUTC(seconds)) + f".{rest // 10**7:02}"
