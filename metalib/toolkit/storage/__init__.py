"""Metamodels as JSON, and as source code in other languages."""

from metalib.toolkit.storage.exports import to_formula, to_source, written
from metalib.toolkit.storage.saved_models import load, to_json
