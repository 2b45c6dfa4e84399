"""Expert controls of earlier releases that have no effect. Specs and stored runs may name them."""

from engine.controls.control import Control
from engine.controls.expert import GROWTH

# fmt: off
RETIRED = tuple(
    Control(name, "path", domain, default, meaning, expert=True, retired=True)
    for name, domain, default, meaning in (
        ("newtondampingfactor", GROWTH, 4, "regularisationrise does its job"),
    )
)
# fmt: on
