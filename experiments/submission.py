"""From your protocol to a paper: figures like the ACBPC paper's and a table, with every rival tuned.

The folder gets `paper.tex`, which pdflatex compiles, and all that it includes. A second run only draws.
"""

from pathlib import Path

from absl import app, flags
from jax.typing import ArrayLike

import jaxra

OUT = flags.DEFINE_string("out", "submission", "The folder to write to.")
LOADS = flags.DEFINE_list("loads", "9000,12000,15000,18000,21000", "Values of K0.")
BUDGET = flags.DEFINE_integer("budget", 2_000_000, "Blocks for each tuning.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Trials of each measurement.")
PIN = flags.DEFINE_list("pin", "", "Parameters to leave as they are.")


class Mine(jaxra.Protocol):
    """Undo part of the gain, and repeat with enough of the pilot. Put your own rules here."""

    fraction: float = jaxra.parameter(0.5, "Share of the gain to undo.", low=0, high=1, scale=0.5)
    share: float = jaxra.parameter(0.5, "Share of the pilot needed.", low=0.01, high=1, scale=0.3)

    def power(self, ue: jaxra.UE) -> ArrayLike:
        return ue.gain**-self.fraction

    def repeat(self, ue: jaxra.UE, heard: jaxra.Heard) -> ArrayLike:
        return heard.above(heard.own, self.share * (heard.total - heard.interference))


def main(_: list[str]) -> None:
    out = Path(OUT.value)
    loads = list(map(int, LOADS.value))
    found = jaxra.compare(
        [Mine(), jaxra.Baseline(), jaxra.SUCRe(), jaxra.ACBPC()],
        jaxra.Scenario(min_sinr_db=0),
        loads=loads,
        pin=PIN.value,
        budget=BUDGET.value,
        num_trials=TRIALS.value,
        out=out / "rivals",
        progress=True,
    )
    middle = loads[len(loads) // 2]
    at = {"num_ues": middle}
    by_ring = ["win_probability_by_ring", "attempts_by_ring", "failure_by_ring"]
    costs = ["mean_power_by_ring", "energy_by_ring"]
    figures = {
        "Attempts and failure against the load": jaxra.plot(found, ["attempts", "failure"], style="ieee"),
        f"Fairness at $K_0={middle}$": jaxra.plot(found, by_ring, at=at, style="ieee_wide"),
        f"Power and energy at $K_0={middle}$": jaxra.plot(found, costs, at=at, log=True, style="ieee"),
        f"The delay at $K_0={middle}$": jaxra.plot(found, "delay_cdf", at=at, style="ieee"),
    }
    (out / "table.tex").write_text(found.table(["failure", "worst_decile", "energy"]).latex(), "utf-8")

    page = [r"\documentclass{IEEEtran}", r"\usepackage{graphicx}", r"\begin{document}"]
    page.append(r"\begin{table}\caption{The tuned protocols}\input{table}\end{table}")
    for number, (caption, figure) in enumerate(figures.items(), start=1):
        figure.savefig(out / f"figure{number}.pdf")
        place = "figure*" if figure.get_figwidth() > 4 else "figure"
        picture = rf"\includegraphics{{figure{number}}}"
        page.append(rf"\begin{{{place}}}\centering{picture}\caption{{{caption}.}}\end{{{place}}}")
    page += ["Your text goes here. The bands in the figures are 95\\% intervals.", r"\end{document}"]
    (out / "paper.tex").write_text("\n".join(page) + "\n", "utf-8")
    print(found)


if __name__ == "__main__":
    app.run(main)
