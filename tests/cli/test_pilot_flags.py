"""`design` can follow the advice that it gives on a pilot's table."""

import pandas as pd


def test_a_long_pilot_gives_the_plan_of_its_plain_twin(run, inputs):
    plain = pd.read_csv(inputs / "pilot.csv").rename_axis("haul").reset_index()
    long = pd.concat([plain.assign(species="cod"), plain.assign(species="dab", count=3)])
    long.query("count > 0").rename(columns={"count": "n"}).to_csv(inputs / "long.csv", index=False)
    line = "design zones.tif --sites 20 --allocation neyman --out OUT --pilot"
    refused = run(f"{line} long.csv --count n")
    assert refused.status == 2 and "--species cod" in refused.text
    ours, twin = run(f"{line} long.csv --count n --species cod"), run(f"{line} pilot.csv")
    assert ours["allocation"].equals(twin["allocation"])
    assert "--pilot" in run("design zones.tif --sites 20 --species cod --out OUT").text
