"""`allocator design`: the size and barriers of an A/B test, before it starts."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from allocator import units
from allocator.cli.output import JsonFlag, print_fields, print_json, print_line, progress
from allocator.cli.quantities import fraction_option, number_option

if TYPE_CHECKING:
    from allocator.stats.ab.miller_rates import MillerSaving

Alpha = Annotated[float, fraction_option("The accepted chance of a false positive.")]
Power = Annotated[float, fraction_option("The chance of detecting the lift.")]
Lift = Annotated[float, fraction_option("The relative change to detect, such as 10%.")]
Baseline = Annotated[float, number_option("The control's expected rate or mean.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Size an A/B test before it starts.", no_args_is_help=True)
    for command in (miller, girshick, fixed):
        group.command()(command)
    app.add_typer(group, name="design")


def miller(
    lift: Lift,
    alpha: Alpha = 0.05,
    power: Power = 0.8,
    two_sided: Annotated[bool, typer.Option("--two-sided", help="Let the control win.")] = False,
    baseline: Annotated[
        float | None, fraction_option("The control's rate: it says whether this test saves time.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Miller's test: stop at a lead in conversions, or after enough of them."""
    from allocator.stats.ab.miller import design_miller
    from allocator.stats.ab.miller_rates import design_miller_at

    saving = None
    with progress("Designing"):
        if baseline is None:
            design = design_miller(lift, alpha=alpha, power=power, two_sided=two_sided)
        else:
            design, saving = design_miller_at(
                baseline, lift, alpha=alpha, power=power, two_sided=two_sided
            )
    if as_json:
        print_json(asdict(design) | (asdict(saving) if saving else {}))
        return
    leader = "Either arm" if two_sided else "The variant"
    counted = "failure" if design.counts_failures else "conversion"
    lead = units.count(design.lead, counted)
    if design.counts_failures:
        lead = f"{units.count(design.lead)} {'more' if lift < 0 else 'fewer'} failures"
    lengths = design.expected_conversions_if_better, design.expected_conversions_if_equal
    print_fields(
        [
            (f"{leader} wins at a lead of", lead),
            ("No winner after", f"{units.count(design.max_conversions, counted)} in both arms"),
            ("False positives", units.share(design.alpha)),
            ("Power", units.share(design.power)),
            ("Mean length with the lift", units.estimate(lengths[0], counted)),
            ("Mean length with none", units.estimate(lengths[1], counted)),
        ]
    )
    if design.counts_failures:
        print_line("Most visitors convert, so it counts the others. Set miller.baseline too.")
    print_line(_advice(saving) if saving else "To learn whether it saves time, give --baseline.")


def _advice(saving: "MillerSaving") -> str:
    from allocator.stats.ab.miller_rates import BREAK_EVEN

    side, verdict = "under", "it saves time"
    if not saving.saves_time:
        side, verdict = "not under", "a test of fixed size tends to be quicker"
    return (
        f"With the lift it takes {units.estimate(saving.expected_visitors, 'visitor')} on average, "
        f"and a test of fixed size {units.estimate(saving.fixed_visitors)}.\nBy Miller's rule of "
        f"thumb {verdict}: 1.5 x rate + lift is {units.share(saving.rule_of_thumb)}, which is "
        f"{side} {units.share(BREAK_EVEN)}."
    )


def girshick(
    baseline: Baseline,
    lift: Lift,
    alpha: Annotated[float, fraction_option("The chance of picking a worse variant.")] = 0.05,
    power: Power = 0.8,
    as_json: JsonFlag = False,
) -> None:
    """Girshick's paired test: pick the better arm quickly, with no verdict for a tie."""
    from allocator.stats.ab.girshick import design_girshick

    design = design_girshick(baseline, lift, alpha=alpha, power=power)
    if as_json:
        print_json(asdict(design))
        return
    cases = (
        ("better", design.power, design.expected_pairs_if_better),
        ("equal", design.win_probability_if_equal, design.expected_pairs_if_equal),
        ("worse", design.alpha, design.expected_pairs_if_worse),
    )
    print_fields(
        [
            ("The variant wins at a lead of", units.count(design.lead, "conversion")),
            ("The control wins at a lead of", units.count(design.deficit, "conversion")),
            *(
                (
                    f"If the variant is {case}",
                    f"it wins {units.share(wins)} of tests of {units.estimate(pairs, 'pair')}",
                )
                for case, wins, pairs in cases
            ),
        ]
    )


def fixed(
    baseline: Baseline,
    lift: Lift,
    alpha: Alpha = 0.05,
    power: Power = 0.8,
    observation_sd: Annotated[
        float | None, number_option("One outcome's standard deviation, for a numeric goal.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """The two-sided z-test: one look, at a size fixed in advance."""
    from allocator.stats.ab.fixed_horizon import design_fixed_horizon

    design = design_fixed_horizon(
        baseline, lift, alpha=alpha, power=power, observation_sd=observation_sd
    )
    if as_json:
        print_json(asdict(design))
        return
    print_fields(
        [
            ("Visitors in each arm", units.count(design.visitors_per_arm)),
            ("False positives", units.share(design.alpha)),
            ("Power at that size", units.share(design.power or 0)),
        ]
    )
