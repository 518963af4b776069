"""Every error that prema raises on purpose."""

import difflib
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path


class PremaError(Exception):
    """A failure whose message is complete: it is shown as one line, with no traceback."""


class InputError(PremaError, ValueError):
    """Something that the user gave is wrong. The message says where, and what to change."""


class PolicyError(PremaError):
    """A user's scheduling policy raised, or broke the rules of `Policy`."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """The closing sentence of a message about an unknown name, with its leading space."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if close:
        return f" Did you mean '{by_folded[close[0]]}'?"
    listed = list(by_folded.values())
    if not listed:
        return ""
    ending = ", ..." if len(listed) > 16 else "."
    return f" Choose from {', '.join(listed[:16])}{ending}"


def require_number(name: str, value: object, low: float, high: float, *, whole: bool = False) -> None:
    """Refuse anything but a number from `low` to `high`; NaN and booleans are not numbers."""
    if isinstance(value, bool) or not isinstance(value, int if whole else int | float):
        raise InputError(f"{name} must be a {'whole ' if whole else ''}number, not {value!r}.")
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low:,.10g} to {high:,.10g}, not {value}.")


def require_known(kind: str, names: Iterable[str], choices: Iterable[str]) -> None:
    """Refuse the first of `names` that is not among `choices`, and suggest one that is."""
    known = list(choices)
    for name in names:
        if name not in known:
            raise InputError(f"Unknown {kind} '{name}'.{suggest(str(name), known)}")


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for an extra that is not installed, with the command that adds its packages.

    The command does not name prema: that name on a package index is not ours, and the wheel or clone may be gone.
    """
    from importlib import metadata

    installer, wanted = [sys.executable, "-m", "pip", "install"], []
    installed = next(iter(metadata.distributions(name="prema")), None)
    if installed:
        lines = (line.partition(";") for line in installed.requires or ())
        wanted = [name.strip() for name, _, marker in lines if marker.strip() == f'extra == "{extra}"']
        if (installed.read_text("INSTALLER") or "").strip() == "uv":  # its environments have no pip
            installer = ["uv", "pip", "install", "--python", sys.executable]
    # A clone may not be installed at all, or may have gained the extra since it was.
    wanted = wanted or ["--editable", f"{Path(__file__).parents[1]}[{extra}]"]
    return InputError(f"{purpose} needs the {extra} extra. Run: {shlex.join([*installer, *wanted])}")
