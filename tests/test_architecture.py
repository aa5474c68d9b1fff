import ast
import importlib
import inspect
import re
import subprocess
import sys
import textwrap
from collections import Counter, defaultdict

import pytest

import metalib as ml

# A part may import only from parts on lower floors.
FLOORS = [
    {"errors", "text", "jupyter", "compiling"},
    {"constraints", "files", "times"},
    {"core"},
    {"designs", "queues", "noise"},
    {"families", "systems"},
    {"validation"},
    {"fitting"},
    {"claims", "plots", "sklearn", "cli"},
    {"__init__", "__main__"},
    {"toolkit"},
    {"toolkit.settings", "toolkit.reading", "toolkit.workers", "toolkit.gp"},
    {"toolkit.verdict"},
    {"toolkit.storage", "toolkit.decisions"},
    {"toolkit.reporting"},
    {"toolkit.cli"},
]
WITH_ONE_DOOR = {"constraints", "core", "families"}  # and every part of the toolkit
PUBLIC = [
    "metalib",
    *(f"metalib.{m}" for m in "claims designs plots sklearn systems times validation".split()),
]


def imports(path, nodes=ast.walk):
    for node in nodes(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def part_of(name):
    """The part that a dotted name within metalib belongs to, and the rest of the name."""
    steps = name.split(".")[1:] or ["__init__"]
    depth = 2 if steps[0] == "toolkit" and steps[1:] not in ([], ["__init__"], ["public"]) else 1
    return ".".join(steps[:depth]), steps[depth:]


def modules(root):
    for path in (root / "metalib").rglob("*.py"):
        yield path, part_of(".".join(path.relative_to(root).with_suffix("").parts))[0]


def loaded_by(code):
    code = f"import sys, metalib as ml\n{textwrap.dedent(code)}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_imports_point_down(root):
    floor = {part: i for i, parts in enumerate(FLOORS) for part in parts}
    for path, part in modules(root):
        for name in imports(path, lambda tree: tree.body):
            top = name.partition(".")[0]
            assert top != "matplotlib" or part in ("plots", "toolkit.reporting"), path
            if top == "metalib" and (other := part_of(name)[0]) != part:
                assert floor[other] < floor[part], f"{path.name} imports {name}"


def test_a_part_is_used_only_through_the_names_that_it_offers(root):
    used = defaultdict(set)
    for path, part in modules(root):
        for other, rest in (part_of(name) for name in imports(path) if name.startswith("metalib.")):
            if other != part and (other in WITH_ONE_DOOR or other.startswith("toolkit.")):
                used[other].add(".".join(rest))
    for part, names in used.items():
        door = root.joinpath("metalib", *part.split("."), "__init__.py")
        assert names == {name.rpartition(".")[2] for name in imports(door)}, part


def test_no_two_files_have_one_name(root):
    names = Counter(path.name for path, _ in modules(root) if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.slow
def test_the_papers_methods_load_none_of_the_toolkit():
    loaded = loaded_by("""
        import numpy as np
        design = ml.designs.lattice({"interarrival": (9, 16)}, 6)
        runs = ml.simulate(ml.systems.paint_shop, design, 5, seed=1)
        typed = ml.Experiment(runs.runs[["interarrival", "y"]], "interarrival", "y")
        for family in (2, "pole", ml.Polynomial(3), ml.Curve("exponential")):
            model = ml.fit(typed, family)
            ml.lack_of_fit(model, runs), ml.validation.cross_validate(model, runs)
            model.predict([10]), model.interval([10]), model.parameters
        block = ml.Block(model, {"interarrival": 12})
        network = ml.Network(ml.times.Exponential(12), [ml.Station("shop", block)])
        network.run(np.random.default_rng(1), 100)
    """)
    assert [name for name in loaded if name.startswith("metalib.toolkit")] == []


def test_a_name_of_the_toolkit_loads_only_what_it_needs():
    loaded = loaded_by("ml.read")
    parts = {part_of(name)[0] for name in loaded if name.startswith("metalib.toolkit.")}
    assert parts == {"toolkit.reading"}
    assert set(ml.__all__) < set(dir(ml)) and not hasattr(ml, "decisions")


def test_no_module_touches_the_private_names_of_another(root):
    theirs = {"_replace", "_asdict", "_fields", "_getframe", "_repr_svg_", "_repr_html_"}
    for path in (root / "metalib").rglob("*.py"):
        assert not [name for name in imports(path) if re.search(r"\._[^_]", name)], path
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        own |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        assert {n.attr for n in attributes if re.match("_[^_]", n.attr)} <= own | theirs, path


def test_heavy_libraries_are_imported_only_when_needed():
    heavy = {"scipy.stats", "numba", "matplotlib", "papermill", "joblib", "IPython", "tqdm"}
    assert not heavy & loaded_by("from metalib import *")


def _members(cls):
    own = [base for base in cls.__mro__[::-1] if base.__module__.startswith("metalib")]
    return {name: each for base in own for name, each in vars(base).items()}.items()


def public_things():
    """Every public function, class and member, by its full name."""
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", thing
            for member, each in _members(thing) if inspect.isclass(thing) else []:
                if member[0] != "_" and not member.endswith("_request"):  # scikit-learn adds those
                    yield f"{module.__name__}.{name}.{member}", getattr(each, "__func__", each)


def signatures():
    for name, thing in public_things():
        plain = not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception))
        found = [] if plain else inspect.signature(thing).parameters.values()
        yield name, ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in found if p.name[0] != "_"]


def test_released_names_and_arguments_remain(root):
    now = dict(signatures())
    for line in (root / "tests" / "data" / "public_api.txt").read_text().splitlines():
        name, *words = line.split()
        positional = [word for word in words if word[0] != "*"]
        assert now[name][: len(positional)] == positional, name
        assert {w.strip("*") for w in words} <= {w.strip("*") for w in now[name]}, name


def test_every_public_name_is_in_the_manual(root):
    words = set(re.findall(r"\w+", (root / "docs" / "api.md").read_text(encoding="utf-8")))
    assert not {name for m in PUBLIC for name in importlib.import_module(m).__all__} - words


def test_errors_are_one_family():
    assert all(
        issubclass(e, ml.MetalibError)
        for e in (ml.DataError, ml.FitError, ml.RegionError, ml.SimulationError)
    )
    assert issubclass(ml.MetalibError, ValueError)
