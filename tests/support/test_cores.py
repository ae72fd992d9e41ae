import subprocess
import sys

from rain.support.cores import CoreShare, usable_cores


def test_runs_share_the_cores_and_a_killed_run_gives_its_share_back(tmp_path, monkeypatch):
    monkeypatch.setenv("RAIN_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores, share = len(usable_cores()), CoreShare()
    code = "from rain.support.cores import CoreShare; CoreShare(); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1) as rival:
        rival.stdout.readline()
        assert share.threads() == max(1, cores // 2)
        rival.kill()
    assert share.threads() == cores
