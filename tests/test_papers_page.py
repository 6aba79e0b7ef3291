"""The pages that list names stay true to the code: papers, architecture and API reference."""

import ast
import inspect
import re

import pytest

import cfilt
from support.running import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def cited_definitions():
    """In a table's cell, a file is followed by names that it defines, up to a semicolon."""
    rows = "".join(line for line in page("papers.md").splitlines() if line.startswith("|"))
    for part in re.split("[|;]", rows):
        if match := re.search(r"`(\S+\.py)`((?:,? `\w+`)*)", part):
            yield match[1], re.findall(r"\w+", match[2])


def defined_in(file):
    nodes = ast.walk(ast.parse((ROOT / file).read_text(encoding="utf-8")))
    return {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}


def exists(dotted):
    *owners, name = dotted.split(".")[1:]
    owner = cfilt
    for part in owners:
        owner = getattr(owner, part)
    if inspect.ismodule(owner):
        return name in owner.__all__
    return name in owner.__dataclass_fields__ or hasattr(owner, name)


def public_names(module):
    for name in module.__all__:
        member = getattr(module, name)
        yield from (
            public_names(member) if inspect.ismodule(member) else [f"{module.__name__}.{name}"]
        )


def test_each_cited_file_defines_the_names_that_follow_it():
    cited = list(cited_definitions())
    assert len(cited) == page("papers.md").count(".py`")
    assert all(names for _, names in cited)
    assert [(file, name) for file, names in cited for name in set(names) - defined_in(file)] == []


def test_each_algorithm_names_its_code():
    rows = re.findall(r"^\|(?:[^|\n]+\|){3} (.+) \|$", page("algorithms.md"), re.MULTILINE)
    cited = [re.findall(r"`(\S+)`", cell) for cell in rows if cell != "code"]
    assert len(cited) > 30
    assert [name for file, name in cited if name not in defined_in(f"cfilt/{file}")] == []


def test_the_architecture_page_names_real_files_and_what_they_define():
    text = page("architecture.md")
    files = set(re.findall(r"`((?:_\w+|tests)/\S+\.py)`", text))
    assert [f for f in files if not (ROOT / f).exists() and not (ROOT / "cfilt" / f).exists()] == []
    rows = re.findall(r"^\|[^|]+\| `(_\S+\.py)` \| (.*) \|$", text, re.MULTILINE)
    assert rows
    for file, names in rows:
        assert set(re.findall(r"\w+", names)) <= defined_in(f"cfilt/{file}")


@pytest.mark.parametrize("name", ["papers.md", "migrating.md"])
def test_each_cited_public_name_exists(name):
    cited = set(re.findall(r"`(cfilt\.[\w.]+)", page(name)))
    assert cited
    assert {dotted for dotted in cited if not exists(dotted)} == set()


def test_the_reference_lists_each_public_name_once():
    listed = re.findall(r"^::: (\S+)", page("reference.md"), re.MULTILINE)
    assert sorted(listed) == sorted(public_names(cfilt))


def test_the_reference_spells_out_the_signature_that_mkdocstrings_cannot_see():
    sensor = cfilt.ContinuousSensor
    parameters = list(inspect.signature(sensor.__init__).parameters.values())[1:]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert f"`{sensor.__name__}{plain}`" in page("reference.md")
