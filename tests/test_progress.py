from bpdiff.progress import progress_bar


def test_a_log_file_gets_whole_lines_and_none_for_short_work(capsys):
    with progress_bar("Short", 2, "step") as bar:
        bar.update()
    with progress_bar("Long", 2, "step") as bar:
        bar.delay = bar.mininterval = 0
        bar.update()
        bar.update()
    log = capsys.readouterr().err
    assert "\r" not in log and [line.split("|")[0] for line in log.splitlines()] == ["Long:  50%", "Long: 100%"]
