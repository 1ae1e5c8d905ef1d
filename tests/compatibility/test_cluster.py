from functools import partial

from tests.compatibility import jetstream, stored_cluster
from tests.compatibility.observed import metrics_of
from tests.compatibility.stored import (
    broken_promises,
    differences,
    read_json,
    route_of,
    scored_rows,
)
from tests.compatibility.stored_cluster import END, LOGGED, METRICS, SCORERS
from tests.support.servers import wait_for


def test_a_worker_takes_over_the_nodes_of_a_release(release, tmp_path):
    expected = read_json(release / "cluster-expected.json.gz")
    with stored_cluster.nodes_of(release, tmp_path) as cluster:
        jetstream.load(cluster, read_json(release / "cluster-streams.json.gz"))
        worker = cluster.add_worker()
        wait_for(lambda: worker.process.poll() is not None or worker.is_ready(), "the worker")
        assert worker.process.poll() is None, worker.log
        assert worker.http.get("/api/v1/residents").status_code == 401
        worker.http.headers["Authorization"] = f"Bearer {expected['logins']['token']}"

        for subject, stored in expected["tables"].items():
            rows = wait_for(lambda s=subject: scored_rows(worker.http, s, 0, LOGGED), subject, 60)
            # The messages that waited on the nodes settle more finals.
            known = [{name: cell for name, cell in row.items() if cell} for row in stored]
            assert not differences(known, rows, subject)
            name = worker.http.get(route_of(subject)).json()["display_name"]
            assert name == f"Simulated {subject.split('/')[1]}"

        stored_cluster.carry_on(cluster, worker, expected["logins"])

        def settled(subject):
            """A refitted scorer's finals wait until a periodic job has warmed it up."""
            rows = scored_rows(worker.http, subject, 0, END)
            return rows and all(row["final"] for row in rows[: END - 180]) and rows

        tables = {each: wait_for(partial(settled, each), "its finals", 60) for each in SCORERS}
        metrics = metrics_of(worker.http.get("/metrics").text)
        assert not broken_promises(release, {METRICS: metrics})

    for subject, scorer in SCORERS.items():
        rows, later = tables[subject], expected["later_finals"][subject]
        assert [row["time"] for row in rows] == [row["time"] for row in later]
        assert all(row["provisional"] for row in rows)
        assert all(row["final"] not in ("", "missing") for row in rows[: END - 180])
        if scorer:  # the default one's model may be refitted
            assert not differences(later, rows, subject)
