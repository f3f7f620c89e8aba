"""A candidate's numbers, as people say them."""

import math
from collections.abc import Mapping
from typing import Any

_UNITS = {"year": 31_557_600, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}


def far_in_words(far: float, is_limit: bool = False, is_extrapolated: bool = False) -> str:
    """
    >>> far_in_words(4e-6), far_in_words(1 / 3600, is_limit=True), far_in_words(1e-11, True, True)
    ('1 in 2.9 days', 'under 1 in 1 hour', 'about 1 in 3,200 years')
    """
    return f"{'about ' if is_extrapolated else 'under ' * is_limit}1 in {duration_in_words(1 / max(far, 1e-30))}"


def duration_in_words(seconds: float) -> str:
    """To two figures."""
    unit = next((unit for unit, length in _UNITS.items() if seconds >= 0.995 * length), "second")
    count = float(f"{seconds / _UNITS[unit]:.2g}")
    return f"{count:,g} {unit}{'s' * (count != 1)}"


def classes_in_words(p_astro: Mapping[str, Any]) -> str:
    """Those of at least 1%, the likeliest first.

    >>> classes_in_words({"BNS": 0.0, "NSBH": 0.02, "BBH": 0.98}), classes_in_words({"BBH": 0.999, "BNS": 0.001})
    ('BBH 98%, NSBH 2%', 'BBH >99%')
    """
    ranked = sorted(p_astro.items(), key=lambda item: -item[1])
    return ", ".join(f"{name} {'>99%' if one > 0.99 else f'{one:.0%}'}" for name, one in ranked if one >= 0.01)


def shape_in_words(template: Mapping[str, Any]) -> str:
    """What a template has beyond aligned spins and the dominant mode.

    >>> shape_in_words({"approximant": "IMRPhenomXP", "spin1x": 0.3, "spin1y": 0.4, "inclination": 1.0})
    'IMRPhenomXP, spins in the plane 0.50 and 0.00, inclination 57°'
    """
    first, second = (math.hypot(*(template.get(f"spin{body}{axis}", 0) for axis in "xy")) for body in "12")
    parts = [f"spins in the plane {first:.2f} and {second:.2f}"] * bool(first or second)
    parts += [f"inclination {math.degrees(template.get('inclination', 0)):.0f}°"] * bool(template.get("inclination"))
    return ", ".join([template["approximant"], *parts]) if parts else ""


def printable(name: str | None) -> str | None:
    r"""A name from a file or a peer, without the control characters that XML cannot hold.

    >>> printable("H1:STRAIN\x01")
    'H1:STRAIN'
    """
    return name and "".join(filter(str.isprintable, name))
