"""A command's help, with its flags in groups."""

from typing import Any

from typer.core import TyperCommand

# By group: each flag's parameter, and the word that stands for its value.
GROUPS: dict[str, dict[str, str | None]] = {
    "Days and scenarios": {"horizon": "COUNT", "lookahead": "COUNT", "scenarios": "FILE"},
    "Rules": {"rule": "NAME", "sets": None, "stay_out": None, "plugin": "FILE", "option": None},
    "Output": {
        "out": "PATH",
        "report": "FILE",
        "title": "TEXT",
        "currency": "TEXT",
        "verbose": None,
    },
    "Clearing": {
        "mip_gap": "SHARE",
        "time_limit": "SECONDS",
        "clear": None,
        "afresh": None,
        "clearing": "NAME",
        "solver_name": "NAME",
        "solver_option": None,
    },
    "The market": {
        "value_of_lost_load": "PRICE",
        "over_generation_cost": "PRICE",
        "transmission_losses": None,
        "outage": "BRANCH",
        "ignore": None,
    },
    "Zones": {"zones": "ATTRIBUTE|FILE", "coupling": None},
    "A later market": {
        "after": "RESULT",
        "recommit": None,
        "deviations": None,
        "move_price": "PRICE",
    },
    "Who pays": {"side_payments": None, "charging": "NAME", "by": None, "by_carrier": None},
    "Price ranges": {"price_ranges": None, "range_bus": "BUS", "range_snapshot": "SNAPSHOT"},
    "FTRs and congestion": {"ftrs": "FILE", "hubs": "FILE", "reference_bus": "BUS"},
    "Workers": {"workers": "COUNT", "scheduler": None},
    "Options": {"bus": "BUS", "snapshot": "SNAPSHOT", "help": None},
}
FEW = 11  # parameters, which read better as one list


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        sections: dict[str, list[Any]] = {title: [] for title in ("Arguments", *GROUPS)}
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                about = getattr(parameter, "help", None) or ""
                sections["Arguments"].append((parameter.metavar or parameter.name, about))
                continue
            name = str(parameter.name)
            title = next((group for group in GROUPS if name in GROUPS[group]), "Options")
            parameter.metavar = GROUPS[title].get(name) or parameter.metavar
            sections[title if len(parameters) > FEW else "Options"].append(
                parameter.get_help_record(ctx)
            )
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
