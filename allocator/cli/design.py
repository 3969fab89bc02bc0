"""`allocator design`: the size and barriers of an A/B test, before it starts."""

from dataclasses import asdict
from typing import Annotated

import typer

from allocator.cli.output import JsonFlag, print_fields, print_json

Alpha = Annotated[float, typer.Option(help="The accepted chance of a false positive.")]
Power = Annotated[float, typer.Option(help="The chance of detecting the lift.")]
Lift = Annotated[float, typer.Option(help="The relative change to detect: 0.1 is 10%.")]
Baseline = Annotated[float, typer.Option(help="The control's expected rate or mean.")]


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
    as_json: JsonFlag = False,
) -> None:
    """Miller's test: stop at a lead in conversions, or after enough of them."""
    from allocator.stats.ab.miller import design_miller

    design = design_miller(lift, alpha=alpha, power=power, two_sided=two_sided)
    if as_json:
        print_json(asdict(design))
        return
    leader = "Either arm" if two_sided else "The variant"
    print_fields(
        [
            (f"{leader} wins at a lead of", f"{design.lead:,} conversions"),
            ("No winner after", f"{design.max_conversions:,} conversions in both arms"),
            ("False positives", f"{design.alpha:.2%}"),
            ("Power", f"{design.power:.2%}"),
            ("Mean length with the lift", f"{design.expected_conversions_if_better:,.0f}"),
            ("Mean length with none", f"{design.expected_conversions_if_equal:,.0f}"),
        ]
    )


def girshick(
    baseline: Baseline,
    lift: Lift,
    alpha: Annotated[float, typer.Option(help="The chance of picking a worse variant.")] = 0.05,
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
            ("The variant wins at a lead of", f"{design.lead:,} conversions"),
            ("The control wins at a lead of", f"{design.deficit:,} conversions"),
            *(
                (f"If the variant is {case}", f"it wins {wins:.2%} of tests of {pairs:,.1f} pairs")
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
        float | None, typer.Option(help="One outcome's standard deviation, for a numeric goal.")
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
            ("Visitors in each arm", f"{design.visitors_per_arm:,}"),
            ("False positives", f"{design.alpha:.2%}"),
            ("Power at that size", f"{design.power:.2%}"),
        ]
    )
