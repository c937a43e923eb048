"""What a unit says about a state. Units are labels: jaxbio never converts a model's numbers."""

import functools
import re

_PREFIX = "[kmuµμnpd]?"
_LENGTH_CUBED = r"[cd]?m\^?3"
_VOLUME = rf"(?:{_PREFIX}l|{_LENGTH_CUBED}|lit(?:er|re)s?)"
_AMOUNT = rf"(?:{_PREFIX}(?:g|c-?mol|mol)\w*|cells?|cfu|[km]?i?u)"
_TIME = r"(?:s|sec|min|h|hr|hours?|d|days?)"
# Words that say what is measured, as in "g/L DCW" or "g/L (dry)".
_REMARK = rf"(?:[\s_]+(?!{_TIME}\b)[a-z][a-z0-9]+|\s*\([a-z][a-z0-9 ]*\))*"
_PER_VOLUME = (
    rf".+(?:(?:/|\sper\s)\s*(?:10+\s*)?{_VOLUME}|[\s*·.](?:{_PREFIX}l\^?-1|[cd]?m\^?-3))"
    rf"|{_PREFIX}(?:g|mol)\s*(?:/\s*kg|[\s*·.]kg\^?-1)|(?:milli|micro|nano)?molar|pp[mb]|od[\s_]*\d*(?:\s*nm)?"
    r"|[nf]tu|fnu|ebc|°?\s*(?:brix|bx|plato)|(?:wt|vol)\.?\s*%|%\s*\(?[wvm]/[wvm]\)?"
)
# Readings that dilution lowers, but that can be negative after a blank is taken off.
_READING = r"%(?:\s*\(?(?:air )?sat\w*\.?\)?)?|m?au|a\.u\.|r[fl]u|abs|a\d{3}|pf/cm"
_INTENSIVE = (
    rf"-|1|ph|[°º]?\s*[cfk]|deg\s*[cf]|℃|{_TIME}|1/{_TIME}|{_TIME}\^?-1|rpm|m?bar|[km]?pa|atm|psi|[muµμc]?m|m?v"
    rf"|(?:{_AMOUNT}|{_VOLUME}){_REMARK}\s*/\s*\(?(?:{_AMOUNT}|{_TIME}|{_VOLUME}\s*[/\s]\s*{_TIME}).*"
)
_PLAIN = str.maketrans("−–⁻¹³", "---13")  # noqa: RUF001


def _matches(pattern: str, unit: str) -> bool:
    return re.fullmatch(pattern, unit.strip().translate(_PLAIN), flags=re.IGNORECASE) is not None


def _is_molar(unit: str) -> bool:
    return re.fullmatch(r"[muµμnp]?M(?:\s+\w\w+)*", unit.strip()) is not None


def is_volume(unit: str) -> bool:
    return _matches(_VOLUME, unit)


def is_amount(unit: str) -> bool:
    return _matches(_AMOUNT + _REMARK, unit) and not is_concentration(unit)


def is_concentration(unit: str) -> bool:
    return _is_molar(unit) or _matches(f"(?:{_PER_VOLUME}|{_READING}){_REMARK}", unit)


@functools.cache
def is_never_negative(unit: str) -> bool:
    """Whether the unit is that of a volume, an amount or a concentration, other than a bare reading."""
    return is_volume(unit) or is_amount(unit) or (is_concentration(unit) and not _matches(_READING, unit))


@functools.cache
def kind_by_unit(unit: str) -> str | None:
    """How a state with this unit takes part in mixing: as one of `Model.state_kinds`, or None if that is unknown."""
    if is_concentration(unit):
        return "concentration"
    if is_amount(unit):
        return "amount"
    return "unchanged" if is_volume(unit) or _matches(_INTENSIVE, unit) else None
