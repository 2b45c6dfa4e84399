"""Process and engineering design."""

from engine.library.catalogue import numbered, published
from engine.model.builder import Model
from engine.model.functions import log, sqrt


@published(1768.80696, "Bracken and McCormick (1968); Hock and Schittkowski 114")
def alkylation() -> Model:
    model = Model()
    olefin = model.variable("olefin", 1e-5, 2000, start=1745)
    recycle = model.variable("recycle", 1e-5, 16000, start=12000)
    acid = model.variable("acid", 1e-5, 120, start=110)
    alkylate = model.variable("alkylate", 1e-5, 5000, start=3048)
    makeup = model.variable("makeup", 1e-5, 2000, start=1974)
    strength = model.variable("strength", 85, 93, start=89.2)
    octane = model.variable("octane", 90, 95, start=92.8)
    ratio = model.variable("ratio", 3, 12, start=8)
    dilution = model.variable("dilution", 1.2, 4, start=3.6)
    performance = model.variable("performance", 145, 162, start=145)
    regressions = (
        (alkylate, olefin * (1.12 + 0.13167 * ratio - 0.00667 * ratio**2), 0.99),
        (octane, 57.425 + 1.098 * ratio - 0.038 * ratio**2 + 0.325 * strength, 0.99),
        (dilution, 35.82 - 0.222 * performance, 0.9),
        (performance, 3 * octane - 133, 0.99),
    )
    for variable, fit, accuracy in regressions:
        model.constrain(fit >= accuracy * variable, f"low[{variable.name}]")
        model.constrain(fit <= variable / accuracy, f"high[{variable.name}]")
    model.constrain(1.22 * alkylate == olefin + makeup, "volume")
    model.constrain(98000 * acid / (alkylate * dilution + 1000 * acid) == strength, "acid")
    model.constrain((recycle + makeup) / olefin == ratio, "ratio")
    costs = 5.04 * olefin + 0.035 * recycle + 10 * acid + 3.36 * makeup
    model.maximize(0.063 * alkylate * octane - costs)
    return model


@published(7049.248, "Avriel and Williams (1971); Hock and Schittkowski 106")
def heat_exchangers() -> Model:
    model, (x1, x2, x3, x4, x5, x6, x7, x8) = numbered(
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        lower=[100, 1000, 1000, *[10] * 5],
        upper=[*[10000] * 3, *[1000] * 5],
    )
    model.constrain(0.0025 * (x4 + x6) <= 1)
    model.constrain(0.0025 * (x5 + x7 - x4) <= 1)
    model.constrain(0.01 * (x8 - x5) <= 1)
    model.constrain(x1 * x6 - 833.33252 * x4 - 100 * x1 + 83333.333 >= 0)
    model.constrain(x2 * x7 - 1250 * x5 - x2 * x4 + 1250 * x4 >= 0)
    model.constrain(x3 * x8 - 1250000 - x3 * x5 + 2500 * x5 >= 0)
    model.minimize(x1 + x2 + x3)
    return model


@published(0.388811, "Manousiouthakis and Sourlas (1992); Ryoo and Sahinidis (1995), example 20")
def reactor_network() -> Model:
    """Two stirred tanks in series for A → B → C."""
    model = Model()
    a1, a2, b1, b2 = (model.variable(name, 0, 1, start=0.5) for name in ("a1", "a2", "b1", "b2"))
    first, second = (model.variable(name, 1e-5, 16, start=4) for name in ("volume1", "volume2"))
    rate_a, rate_b = 0.09755988, 0.0391908
    model.constrain(a1 + rate_a * a1 * first == 1, determines=a1)
    model.constrain(a2 + 0.99 * rate_a * a2 * second == a1, determines=a2)
    model.constrain(b1 + a1 + rate_b * b1 * first == 1, determines=b1)
    model.constrain(b2 - b1 + a2 - a1 + 0.9 * rate_b * b2 * second == 0, determines=b2)
    model.constrain(sqrt(first) + sqrt(second) <= 4, "capital")
    model.maximize(b2)
    return model


@published(-47.76109, "White, Johnson and Dantzig (1958); Hock and Schittkowski 112")
def chemical_equilibrium() -> Model:
    energies = (
        -6.089,
        -17.164,
        -34.054,
        -5.914,
        -24.721,
        -14.986,
        -24.1,
        -10.708,
        -26.662,
        -22.179,
    )
    model, x = numbered([0.1] * 10, lower=1e-6)
    model.constrain(x[0] + 2 * x[1] + 2 * x[2] + x[5] + x[9] == 2, "hydrogen")
    model.constrain(x[3] + 2 * x[4] + x[5] + x[6] == 1, "nitrogen")
    model.constrain(x[2] + x[6] + x[7] + 2 * x[8] + x[9] == 1, "oxygen")
    moles = sum(x)
    pairs = zip(x, energies, strict=True)
    model.minimize(sum(amount * (energy + log(amount / moles)) for amount, energy in pairs))
    return model


@published(-30665.53867, "Colville (1968); Hock and Schittkowski 83")
def colville() -> Model:
    model, (x1, x2, x3, x4, x5) = numbered(
        [78, 33, 27, 27, 27], lower=[78, 33, 27, 27, 27], upper=[102, 45, 45, 45, 45]
    )
    first = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    second = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    third = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    model.constrain(first, lower=0, upper=92)
    model.constrain(second, lower=90, upper=110)
    model.constrain(third, lower=20, upper=25)
    model.minimize(5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141)
    return model


@published(0.012665233, "Belegundu (1982); Arora (1989)")
def spring() -> Model:
    model = Model()
    wire = model.variable("wire", 0.05, 2, start=0.1)
    coil = model.variable("coil", 0.25, 1.3, start=0.5)
    turns = model.variable("turns", 2, 15, start=10)
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    model.constrain(coil**3 * turns / (71785 * wire**4) >= 1, "deflection")
    model.constrain(shear + 1 / (5108 * wire**2) <= 1, "stress")
    model.constrain(140.45 * wire / (coil**2 * turns) >= 1, "surge")
    model.constrain(wire + coil <= 1.5, "diameter")
    model.minimize((turns + 2) * coil * wire**2)
    return model


@published(263.895843, "Nowacki (1974)")
def three_bar_truss() -> Model:
    model, (outer, middle) = numbered([1, 1], lower=0, upper=1)
    root = sqrt(2)
    stiffness = root * outer**2 + 2 * outer * middle
    model.constrain((root * outer + middle) / stiffness <= 1)
    model.constrain(middle / stiffness <= 1)
    model.constrain(1 / (outer + root * middle) <= 1)
    model.minimize(100 * (2 * root * outer + middle))
    return model
