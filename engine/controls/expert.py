"""The controls that few users need, mostly the path's tuned constants. A sweep can vary them."""

from engine.controls.control import Control
from engine.controls.domains import Count, Domain, Real, Switch

_FRACTION, SHARE = Real(0, 1, "()"), Real(0, 1)
CUT, GROWTH = Real(0, 0.99, "(]"), Real(1.1, 1e3)


def _expert(name: str, domain: Domain, default: float, meaning: str) -> Control:
    return Control(
        name=name, kind="path", domain=domain, default=default, meaning=meaning, expert=True
    )


# fmt: off
EXPERT = (
    # Start and scaling.
    _expert("startoffset", Real(0, 1e3), 0.01,
            "How far off zero a variable without a start begins."),
    _expert("largeunit", Real(1, 1e20), 1e4,
            "A variable that must move this far before any row notices gets that as its unit."),
    _expert("unitthreshold", Real(1, 1e20), 1e3,
            "A variable whose size is this many times too large gets a new unit and origin."),
    _expert("startthreshold", Real(1, 1e20), 30,
            "The same at the start, for a variable whose start is given and is not zero."),
    _expert("rowscalefloor", Real(1e-20, 1e20), 1e-2,
            "Least slope by which a row is scaled, relative to its magnitude up to 1."),
    _expert("rowscaledrift", Real(1, 1e6), 4,
            "A row is scaled anew once its scale is off by this factor."),

    # The interior phase.
    _expert("interiorsteps", Count(), 200,
            "Most steps in an interior phase; off at 0, and without acceleration."),
    _expert("interiorsize", Count(), 400,
            "Variables plus rows from which any model starts with one, and not only a blend."),
    _expert("interioreffort", Real(0, 1e6), 1,
            "Most arithmetic in its factorisations, relative to what it should save in LPs."),
    _expert("interiorpush", Real(0, 0.5, "()"), 0.1,
            "It starts this share of a variable's range inside the bounds."),
    _expert("interiorstart", Real(1e-20, 1e6), 1,
            "Least first barrier parameter, relative to the slope; or the only one, if the last."),
    _expert("interiorend", Real(1e-20, 1e6), 1e-10,
            "The last barrier parameter."),
    _expert("interiorcut", CUT, 0.3,
            "Multiplies the barrier after a stage; its square or less does after an easy one."),
    _expert("stagesteps", Count(1, 1000), 6,
            "Steps after which a stage is left unsolved, or begun again."),
    _expert("productstiffness", Real(1e-6, 1e9), 1,
            "A row of products gives way by the barrier parameter over the square of this."),
    _expert("rowstiffness", Real(1e-6, 1e9), 100,
            "The same for any other row."),
    _expert("interiorradius", Real(1e-12, 0.1), 2e-6,
            "Least radius of the first LP after an interior phase."),
    _expert("restgain", SHARE, 1e-4,
            "A free variable then rests unless it can gain this share of the slope; off at 0."),

    # The LP.
    _expert("largerows", Count(), 500,
            "Rows from which an LP is large, and is solved more thriftily; needs acceleration."),
    _expert("penaltyrise", GROWTH, 10,
            "Multiplies a penalty that wins too little feasibility; one this far too high decays."),
    _expert("penaltyshare", _FRACTION, 0.1,
            "Share of the attainable feasibility that a step must win."),
    _expert("kinkrounds", Count(0, 100), 3,
            "Most extra LPs in an iteration to cross kinks; 0 lifts no kink and no dense sum."),

    # The Newton step.
    _expert("activetolerance", Real(0, 1e9), 10,
            "A variable or row within this many LP tolerances of a bound is on it."),
    _expert("activesetrounds", Count(1, 1000), 10,
            "Most working sets tried for one Newton step."),
    _expert("activesetbackoff", GROWTH, 8,
            "Divides the reach within which crossed bounds are added, when they contradict."),
    _expert("denseeffort", Real(0, 1e20), 5e6,
            "Operations in a factorisation above which each working set gets its own ordering."),
    _expert("newtonsteps", Count(1, 1000), 10,
            "Most Newton steps in a row between two LPs."),
    _expert("newtonlength", Real(0, 1e6), 1e-5,
            "None follows a step that was poor, or shorter than this."),
    _expert("newtonattempts", Count(1, 100), 3,
            "Most tries at one Newton step, each more damped."),
    _expert("newtondamping", Real(1e-10, 1e8), 0.1,
            "First Levenberg-Marquardt parameter; a step stays below about its inverse."),
    _expert("regularisationrise", GROWTH, 4,
            "Multiplies a regularisation or damping that is too small; divides one that works."),
    _expert("curvaturefloor", Real(0, 1, "(]"), 1e-3,
            "Added to each variable's curvature, to which its regularisation is relative."),
    _expert("linearshift", SHARE, 1e-4,
            "Share of the damping and of that floor that falls on linear variables."),
    _expert("correctionratio", SHARE, 0.9,
            "A Newton step that wins this share of its prediction needs no correction."),

    # From a plan.
    _expert("sqpsteps", Count(), 100,
            "Most SQP steps from a plan, before Newton steps take over; off at 0."),
    _expert("hops", Count(0, 1000), 6,
            "Tries at a better optimum, by shaken prices, after the interior phase of a seed."),

    # The merit function.
    _expert("armijo", Real(0, 1, "[)"), 1e-4,
            "Share of its predicted reduction that a step must win."),
    _expert("meritmargin", Real(1, 1e6), 2,
            "A row's weight in the merit function is this times its dual, plus the floor."),
    _expert("meritfloor", Real(0, 1e6, "(]"), 0.01,
            "That floor, relative to the largest dual or slope, so that no row is free to break."),
    _expert("meritdecay", SHARE, 0.5,
            "A row's weight falls by at most this factor in one iteration."),

    # The trust region.
    _expert("goodratio", _FRACTION, 0.7,
            "A step is good above this ratio of actual to predicted reduction."),
    _expert("poorratio", _FRACTION, 0.1,
            "A step is poor below this ratio."),
    _expert("radiusgrowth", Real(1, 1e3), 3,
            "Multiplies the radius after a good step."),
    _expert("radiuscut", CUT, 0.5,
            "Multiplies the radius after a poor step, and a step that is refused or undefined."),
    _expert("radiusfloor", CUT, 1e-2,
            "The deepest cut of the radius in one step."),
    _expert("quadraticlength", Real(0, 1e3), 0.2,
            "Below this length, exact Newton steps are expected to converge quadratically."),
    _expert("quadraticradiusfloor", CUT, 1e-6,
            "The deepest cut of the radius after such a step."),
    _expert("radiusreach", Real(0, 1e6), 4,
            "The radius stays this many times the gap between a Newton point and its rows."),
    _expert("leanratio", GROWTH, 4,
            "The LP leans on its step bounds if it could go this many times as far as Newton did."),
    _expert("leangrowth", GROWTH, 10,
            "The most that the radius then grows by."),
    _expert("boundspread", SHARE, 1e-4,
            "No step bound falls below this share of the longest step, or of the radius."),
    _expert("smoothboundspread", SHARE, 0.1,
            "The same share of the radius, on a model without kinks."),

    # Giving up.
    _expert("trappedcount", Count(1), 3,
            "LPs that can hardly reduce the violation before a descent ends as trapped."),
    _expert("crawlcount", Count(1), 10,
            "Iterations without progress towards feasibility before a restart."),
    _expert("crawlfactor", Real(0, 1, "(]"), 0.99,
            "Progress is a violation below this times the least so far."),
    _expert("repairs", Count(0, 1000), 2,
            "Most interior phases from a point that is trapped infeasible; none without restarts."),
    _expert("returns", Count(0, 10), 3,
            "Most returns to the best point that a descent has passed; none without restarts."),
    _expert("returncare", Real(1.1, 1e3), 10,
            "Each return divides the first step bounds by this, and multiplies the penalties."),

    # Other solvers.
    Control("ownstop", "stop", Switch(), 0, expert=True,
            meaning="Another solver stops by its own rule, and no test or veto applies."),
)
# fmt: on
