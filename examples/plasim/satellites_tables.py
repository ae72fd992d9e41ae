"""Print the satellite experiment's results, from the files that RAIN has written."""

import pandas as pd

SEA_WARMING = 4  # K
STANDARD_ERRORS = 2  # to each side, for an interval of 95%


def _by_controller(rows, index):
    names = rows["controller"] + rows["seed"].map(" {:.0f}".format, na_action="ignore").fillna("")
    return rows.assign(controller=names).pivot_table("value", index, "controller", sort=False)


def _show(title, table):
    print(f"\n{title}\n{table.round(2).to_string()}")


def print_skill(run):
    """Print each controller's errors where it earned no reward, and its energy balance."""
    skill = pd.read_csv(run / "skill.csv")
    errors = _by_controller(skill.query("part == 'held_out' and metric == 'rmse'"), "variable")
    seeds = errors.filter(regex="^agent")
    if seeds.shape[1] > 1:
        errors = errors.assign(**{"mean of the seeds": seeds.mean(axis=1)})
    _show("RMS error of seasonal means, held out", errors)
    _show("The same, as a share of default physics'", errors.div(errors["default"], axis=0))
    balance = skill.query("variable == 'imbalance' and metric == 'mean'")
    if len(balance):
        _show("Global net flux, W/m2", _by_controller(balance, "variable"))


def print_verification(run, calibration):
    """Print each controller's response and weather, and how the export does alone."""
    tables = "verification.csv", "formula_verification.csv"
    checks = pd.concat([pd.read_csv(run / name) for name in tables], ignore_index=True)
    per_kelvin = _by_controller(checks, "check") / SEA_WARMING
    response = per_kelvin.loc["response"]
    margin = STANDARD_ERRORS * per_kelvin.loc["response_error"]
    interval = pd.DataFrame({"low": response - margin, "best": response, "high": response + margin})
    _show("Change in the net flux, W/m2 for each K of the seas' warming", interval.T)
    members = pd.read_csv(calibration / "responses.csv")["value"] / SEA_WARMING
    _show("The same, in members of the calibration's ensemble", members.to_frame().T)
    weather = checks.query("check in ['spread', 'lag1']")
    _show("Variability", _by_controller(weather, ["detail", "check"]))
    alone = pd.read_csv(run / "alone.csv", index_col=["controller", "year"])
    _show("Default physics and the first seed's export, with no Python", alone.T)
