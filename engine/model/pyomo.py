"""Pyomo models, by way of the .nl file that Pyomo writes."""

import tempfile
from pathlib import Path
from typing import Any

from engine.model.builder import Model
from engine.model.nl.reader import read_nl
from engine.support.errors import InputError


def is_pyomo(model: object) -> bool:
    """Told from the class, so that Pyomo is imported only by those who use it."""
    return any(kind.__module__.startswith("pyomo.") for kind in type(model).__mro__)


def from_pyomo(model: Any) -> Model:
    if not hasattr(model, "component_data_objects"):
        raise InputError(f"expected a Pyomo model, not its {type(model).__name__}")
    if not model.is_constructed():
        raise InputError("a Pyomo AbstractModel has no data yet; call its create_instance first")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.nl")
        try:
            labels = {"symbolic_solver_labels": True}
            _, symbols = model.write(str(file), format="nl", io_options=labels)
            model.solutions.delete_symbol_map(symbols)
            return read_nl(file)
        except InputError as error:
            raise InputError(str(error).replace(f"{file}: ", "")) from None
        except Exception as error:
            raise InputError(f"Pyomo could not write the model as .nl: {error}") from error
