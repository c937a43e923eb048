import inspect
import subprocess
import sys
from pathlib import Path

import jaxbio as jb
from jaxbio.cli import _parser
from tests import public_interface

PINNED = Path(__file__).with_name("interface.txt")


def test_names_and_signatures_are_the_pinned_ones():
    """Programs depend on each line. Add lines, or optional arguments at the end of one; never remove or reorder."""
    assert public_interface.signatures() == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_flags_of_the_command_are_the_pinned_ones():
    commands = _parser()._subparsers._group_actions[0].choices
    flags = {name: set(parser._option_string_actions) - {"-h", "--help"} for name, parser in commands.items()}
    reading = {"--sheet", "--header-row", "--encoding", "--separator", "--decimal", "--date-format"}
    assert flags == {
        "demo": {"--output", "--no-cache"},
        "reproduce": {"--output", "--no-cache", "--json", "--quick"},
        "inspect": {*reading, "--dayfirst", "--no-dayfirst"},
    }


def test_every_public_name_has_a_docstring():
    bare = [name for name, value in public_interface.exported().items() if not value.__doc__]
    for name, value in public_interface.exported().items():
        members = public_interface.members(value).items()
        bare += [f"{name}.{member}" for member, (_, documented) in members if not inspect.getdoc(documented)]
    assert bare == []


def test_nothing_else_is_exported():
    others = {name for name, value in vars(jb).items() if not name.startswith("_") and not inspect.ismodule(value)}
    assert others == set(jb.__all__) - {"models"}


def test_the_reference_is_current():
    """`make reference` rewrites it."""
    assert public_interface.REFERENCE.read_text(encoding="utf-8") == public_interface.reference()


def test_importing_loads_no_heavy_library():
    heavy = {"pandas", "matplotlib", "dask", "distributed", "openpyxl"}
    script = "import sys, jaxbio; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "jaxbio" in loaded and heavy.isdisjoint(loaded)
