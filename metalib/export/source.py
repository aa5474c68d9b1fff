"""`Metamodel.source`: the function, and the check that it gives what `predict` does."""

from typing import Any

from metalib.core.metamodel import Metamodel, to_source
from metalib.errors import _check_choice
from metalib.export.languages import LANGUAGES, written
from metalib.export.program import program_of


@to_source.register
def source_of(model: Metamodel, language: str, name: str | None) -> str:
    _check_choice("language", language, LANGUAGES)
    program, region = program_of(model), model._region
    about = [
        f"The mean of {model.response}, by metalib's {model.name}",
        "It does not check that it is within its region, which is",
    ]
    about += [f"  {each}: {ends}" for each, ends in model.region.items()]
    python, called = written(program, region, name or model.response, about, "python")
    names: dict[str, Any] = {}
    exec(python, names)  # all of it was written above; users' text is only in literals
    model._check_export(names[called])
    return (
        python
        if language == "python"
        else written(program, region, name or model.response, about, language)[0]
    )
