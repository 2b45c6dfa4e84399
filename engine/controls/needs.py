"""The path controls that cannot act while another is zero. A test holds the path to this."""

_INTERIOR = (
    *("interiorsize", "interioreffort", "interiorpush", "interiorstart", "interiorend"),
    *("interiorcut", "stagesteps", "productstiffness", "rowstiffness", "interiorradius"),
    *("restgain", "repairs", "hops"),
)
_SWITCHED_BY = {
    "acceleration": (
        *("corrections", "interiorsteps", *_INTERIOR, "largerows", "activetolerance"),
        *("activesetrounds", "activesetbackoff", "denseeffort", "newtonsteps"),
        *("newtonlength", "newtonattempts", "newtondamping"),
        *("regularisationrise", "curvaturefloor", "linearshift", "correctionratio", "goodratio"),
        *("poorratio", "radiusgrowth", "quadraticlength"),
        *("quadraticradiusfloor", "radiusreach", "leanratio", "leangrowth", "sqpsteps"),
    ),
    "interiorsteps": _INTERIOR,
    "sqpsteps": ("hops",),
    "corrections": ("correctionratio",),
    "cascade": ("drcoltol",),
    "scaling": ("rowscalefloor", "rowscaledrift"),
    "restarts": ("repairs", "returns", "returncare", "crawlcount"),
    "returns": ("returncare",),
}
NEEDS = {
    name: tuple(switch for switch, switched in _SWITCHED_BY.items() if name in switched)
    for names in _SWITCHED_BY.values()
    for name in names
}
