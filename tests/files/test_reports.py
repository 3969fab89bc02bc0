"""Reports of past candidates, as ad platforms and mailers export them."""

import pytest

from allocator.errors import InvalidInput
from allocator.files import parse_table, read_outcomes, read_results
from allocator.files.doubt import Ambiguous
from allocator.files.history import warn_of_repeats

ADS = "a,EUR,1000,30\nb,EUR,2000,50\nc,EUR,4000,80\nd,EUR,3000,90\n"
HEADER = "Ad,Currency,Impr.,Clicks\n"
RATES = [0.03, 0.025, 0.02, 0.03]


def table(text):
    return parse_table(text.encode(), "f.csv")


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ADS + "Total: Account,EUR,10000,250\nTotal: Search,EUR,3000,70\n",
        HEADER + ADS + "Total: Search,--,7000,160\nTotal: Display,--,3000,90\n",
        HEADER + ADS + "Total - filtered,EUR,9000,200\n",
        HEADER + "Total: Account,EUR,12000,300\nTotal: Search,EUR,900,9\n" + ADS,
        HEADER + ",EUR,10400,261\n" + ADS,
        HEADER + ADS + "All ads,,10000,250\n",
        HEADER + ADS + "Paused,EUR,0,\nOld,EUR,2,3\nTiny,EUR,5,<10\n",
        "Player,AB,H\n" + ADS.replace("EUR,", ""),
        "x,y,z\n" + ADS.replace("EUR,", ""),
        "Ad,Reach,Impressions,Clicks,CTR\na,900,1000,30,3\nb,1500,2000,50,2.5\nc,3000,4000,80,2\n"
        "d,2000,3000,90,3\n",
    ],
    ids=range(10),
)
def test_the_ads_alone_are_read_with_no_column_named(text):
    assert read_results(table(text), min_trials=100).rates.tolist() == RATES


def test_an_ad_that_only_looks_like_a_total_stays():
    assert len(table(HEADER + ADS + "Total: the new you,EUR,900,20\n")) == 5
    assert len(table(HEADER + ",EUR,900,20\n" + ADS)) == 5


def test_two_rates_in_one_report_are_both_offered():
    with pytest.raises(Ambiguous) as doubt:
        read_results(table("Ad,Impr.,Clicks,Conversions\na,1000,30,2\nb,900,20,3\n"))
    assert ["--successes", "Conversions", "--trials", "Clicks"] in doubt.value.choices.values()


def test_an_ads_rows_are_pointed_out_and_can_be_summed():
    text = "Day,Ad,Age,Impr.,Clicks\n" + "".join(
        f"2026-03-0{day},{ad},{age},60,{day}\n" for day in (1, 2) for ad in "ab" for age in "xyz"
    )
    warn_of_repeats(source := table(text), read_results(source))
    assert source.notes[-1].endswith("sum them with --candidate Ad")
    summed = read_results(table(text), candidate="ad", min_trials=100)
    assert (summed.labels, list(summed.trials), list(summed.successes)) == (
        ["a", "b"],
        [360] * 2,
        [9] * 2,
    )


def test_a_blank_is_zero_or_skipped_only_on_request():
    text = HEADER + ADS + "e,EUR,500,\n"
    with pytest.raises(Ambiguous, match="row 6, column 'Clicks': the number is missing"):
        read_results(table(text))
    assert read_results(table(text), missing="zero").rates.tolist() == [*RATES, 0]
    assert read_results(table(text), missing="skip").rates.tolist() == RATES
    outcomes = table("visitor_id,value\na,\nb,1\n")
    assert read_outcomes(outcomes, missing="skip") == [{"visitor_id": "b", "value": 1}]
    assert outcomes.row_numbers == [3]


def test_parts_of_conversions_keep_their_sum():
    text = "Ad,Clicks,Conversions\n" + "".join(f"a{i},100,0.4\n" for i in range(10))
    assert read_results(table(text)).successes.sum() == 4


def test_percentages_are_known_by_their_size_or_asked_about():
    assert read_results(table("Ad,CTR\na,3.5\nb,0.5\nc,2\n")).rates.tolist() == [0.035, 0.005, 0.02]
    for title in ("CTR", "Conversion (%)"):
        text = f"Ad,{title}\na,0.75\nb,0.5\n"
        with pytest.raises(InvalidInput, match=r"could mean 0\.625% or 62\.5%"):
            read_results(table(text))
        assert read_results(table(text), rate_unit="percent").rates.tolist() == [0.0075, 0.005]
