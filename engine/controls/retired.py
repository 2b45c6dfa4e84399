"""Expert controls of earlier releases that have no effect. Specs and stored runs may name them."""

from engine.controls.control import Control
from engine.controls.domains import Real
from engine.controls.expert import CUT, GROWTH, SHARE

# fmt: off
RETIRED = tuple(
    Control(name, "path", domain, default, meaning, expert=True, retired=True)
    for name, domain, default, meaning in (
        ("backtrack", CUT, 0.3, "radiuscut does its job"),
        ("domaincut", Real(0, 0.5, "(]"), 0.5, "radiuscut does its job"),
        ("newtondampingfactor", GROWTH, 4, "regularisationrise does its job"),
        ("newtonradiusfloor", CUT, 1e-2, "radiusfloor does its job"),
        ("newtonratio", SHARE, 0.25, "poorratio does its job"),
    )
)
# fmt: on
