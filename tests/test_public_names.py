"""The public names and signatures. Programs rely on each line of public_names.txt.

After adding to the API, run this file as a script to write that list again.
"""

import dataclasses
import inspect
from pathlib import Path

import cfilt

PINNED = Path(__file__).with_name("public_names.txt")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def lines_of(name, thing):
    if inspect.ismodule(thing):
        shown = {key for key in vars(thing) if not key.startswith("_")}
        assert shown == set(thing.__all__), f"{name} shows names that it does not export"
        for key in sorted(shown):
            yield from lines_of(f"{name}.{key}", getattr(thing, key))
    elif inspect.isclass(thing):
        # A result has no constructor of its own, and users never make one.
        written = (
            inspect.unwrap(thing.__init__).__code__.co_filename
            if hasattr(thing.__init__, "__code__")
            else ""
        )
        yield name + (signature(thing.__init__) if "cfilt" in Path(written).parts else "")
        fields = (
            [field.name for field in dataclasses.fields(thing)]
            if dataclasses.is_dataclass(thing)
            else []
        )
        inherited = dir(tuple) if issubclass(thing, tuple) else []
        for key in sorted({*fields, *dir(thing)} - {*inherited}):
            if not key.startswith("_"):
                member = getattr(thing, key, None)
                yield f"{name}.{key}" + (signature(member) if callable(member) else "")
    else:
        yield name + signature(thing)


def test_the_public_names_are_the_pinned_ones():
    assert list(lines_of("cfilt", cfilt)) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(lines_of("cfilt", cfilt)) + "\n", encoding="utf-8")
