FEWEST_ANSWERS = {
    "program_id": "refunds",
    "target_kind": "fall",
    "target": "10%",
    "visitors_per_week": "5,000",
    "candidates_per_week": "20",
    "outcome_window": "1d",
}


def test_a_lift_search_is_created_from_the_target_traffic_and_ideas(server, http):
    assert "No prior is stated" in http.post("/new", data=FEWEST_ANSWERS).text
    http.post("/programs", data=FEWEST_ANSWERS)
    search = server.send("GetProgram", program_id="refunds").search
    assert search.lower_is_better
    assert not any(search.HasField(name) for name in ("prior", "baseline", "max_running"))


def test_a_single_batch_gets_its_chances_and_advice_on_the_window(http):
    site = {"candidates_come": "once", "delay": "3m", "delay_p90": "1h", "outcome_window": "7d"}
    answers = FEWEST_ANSWERS | site | {"spread": "30%", "typical_rate": "30%"}
    page = http.post("/new", data=answers).text
    assert "Chance of a winner" in page
    assert "90% of conversions come within 60 minutes" in page
    assert (
        "fractional part" in http.post("/new", data=answers | {"candidates_per_week": "2.5"}).text
    )
