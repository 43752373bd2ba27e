from experiments.benchmarks import gpu_speed


def test_the_table_of_speeds_is_made(device, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(gpu_speed, "CASES", {"few": gpu_speed.Case(5)})
    monkeypatch.setattr(gpu_speed, "WARMUP", 3)
    monkeypatch.setattr(gpu_speed, "LEAST_SECONDS", 0)
    monkeypatch.setattr("sys.argv", ["gpu_speed", f"--device={device}", f"--out={tmp_path}"])
    assert gpu_speed.main() == 0 and "speed_up" in capsys.readouterr().out
