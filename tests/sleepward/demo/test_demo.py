"""The demo, run from a built wheel outside the checkout."""

import signal
import subprocess
import sys
import zipfile

import httpx

from tests.support.servers import SLEEPWARD, Server, free_port, sleepward, wait_for


def test_the_wheel_holds_every_file_and_its_demo_runs(tmp_path, pytestconfig):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=pytestconfig.rootpath, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "installed")
    # The demo must not use a real site's settings.
    (tmp_path / "sleepward.toml").write_text(f'mqtt = "mqtt://127.0.0.1:{free_port()}"')
    (tmp_path / "tmp").mkdir()
    port, env = free_port(), {"PYTHONPATH": f"{tmp_path}/installed", "TMPDIR": f"{tmp_path}/tmp"}
    with Server(tmp_path, [*SLEEPWARD, "demo", "--http", f"127.0.0.1:{port}"], port, env) as demo:
        wait_for(lambda: f"The simulated ward is at http://127.0.0.1:{port}/" in demo.log)
        http = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60)

        def newest():
            return [device["data_until"] for device in http.get("/api/v1/devices").json()]

        assert http.get("/").is_success
        assert len(http.get("/api/v1/residents").json()) == 12
        wait_for(lambda: len(http.get("/api/v1/sites/demo/residents/sim-02/nights").json()) >= 13)
        (row,) = http.get("/api/v1/page/sites/demo/residents/sim-02").json()["ward"]["rows"]
        assert "still learning" not in row["now"]["detail"]
        before = newest()
        assert all(before)
        wait_for(lambda: newest() != before, "a live epoch")
        assert demo.stop(signal.SIGINT) == 0
    assert "Traceback" not in demo.log
    assert list((tmp_path / "tmp").iterdir()) == []


def test_the_demo_keeps_out_of_real_data(tmp_path):
    sleepward("residents", "enrol", "ann", "--data", tmp_path)
    assert "a real service's data" in sleepward("demo", "--data", tmp_path, check=False).stderr
