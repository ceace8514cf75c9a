"""`pgrl-mm review`: the served page in a browser, and the server's guards."""

import base64
import io
import json
import shlex
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
from PIL import Image

import pgrl_mm
from pgrl_mm.workflows.review import report_run
from tests.helpers import COMMAND, arrays, cli
from tests.reporting.staged import HARD, POISON, decide, forget_samples, staged, suspects, train_staged
from tests.reporting.test_page import unfold


@contextmanager
def reviewing(folder):
    """Yields the command's process, with the `address` that it printed."""
    with subprocess.Popen(
        [*COMMAND, "review", folder],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
    ) as process:
        try:
            process.address = next(line for line in process.stderr if line.startswith("Open ")).split()[1]
            yield process
        finally:
            process.kill()


def printed_commands(process):
    """By subcommand, once the process has ended well."""
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 0
    commands = (shlex.split(line.partition("pgrl-mm ")[2]) for line in output.splitlines() if ": pgrl-mm " in line)
    return {words[0]: words for words in commands}


def answers_in(folder):
    answers = json.loads(Path(folder, "decisions.json").read_text())["answers"]
    return {path: row["answer"] for row in answers for path in row["samples"].values()}


def answer(page, group, words, contents):
    page.goto(f"{page.url.partition('#')[0]}#group-{group}")
    page.locator(f"#group-{group}").get_by_label(words).check()
    page.get_by_text(f"Saved beside the run: {contents}.").wait_for()


def test_two_rounds_of_answers_each_with_a_retraining_and_an_export(copy, visit):
    with reviewing(copy.path) as process:
        page = visit(process.address)
        assert page.locator("h1").text_content() == "Review this model before you deploy it."
        answer(page, 1, "Something is planted in them", "30 planted samples")
        assert answers_in(copy.path) == dict.fromkeys(POISON, "planted")
        assert page.locator("h1").text_content() == "Train again before you deploy this model."
        assert json.loads((copy.path / "metrics.json").read_text())["reason"].startswith("You accused")
        on_page = shlex.split(page.locator("#verdict .command").text_content())[1:]
        page.get_by_role("button", name="Done").click()
        commands = printed_commands(process)
    assert commands == {"train": on_page}
    with staged("left out"):
        second = pgrl_mm.load(json.loads(cli(*commands["train"], "--json").stdout)["run"])
    assert suspects(second) == set(POISON) and second.export("second.keras").exists()

    with reviewing(second.path) as process:
        page = visit(process.address)
        answer(page, 2, "These belong here", "6 samples to keep, 30 planted samples")
        process.send_signal(signal.SIGINT)
        commands = printed_commands(process)
    with staged("left out"):
        third = pgrl_mm.load(json.loads(cli(*commands["train"], "--json").stdout)["run"])
    assert suspects(third) == set(POISON) and third.export("third.keras").exists()
    assert {row["path"] for row in third.suspects if row["reason"] == "trusted"} == set(HARD[:6])


def test_saved_answers_come_back_and_saying_that_a_group_belongs_needs_no_training(data, copy, visit):
    forget_samples(copy.path)
    shutil.copy(decide(data, planted=POISON[1:], keep=POISON[:1], remove=HARD[-1:]), copy.path)
    with reviewing(copy.path) as process:
        first, second = visit(process.address), visit(process.address)
        assert first.locator("#group-1 .yours").text_content() == "Your answer: something is planted, with 1 exception."
        unfold(first, ".members").locator("img[src^='data:']").nth(11).wait_for()
        answer(first, 1, "These belong here", "30 samples to keep, 1 sample to remove")
        answer(second, 2, "These belong here", "36 samples to keep, 1 sample to remove")
        assert second.locator("h1").text_content() == "No backdoor was found. This model can be deployed."
        answer(second, 2, "Not sure", "30 samples to keep, 1 sample to remove")
        process.send_signal(signal.SIGTERM)
        commands = printed_commands(process)
        first.locator("#group-1").get_by_label("Their labels are wrong").check()
        first.get_by_text("NOT saved. pgrl-mm review is no longer running.").wait_for()
    cli(*commands["export"][:-1], "model.keras")
    assert visit(copy.report()).locator("#group-1 .yours").text_content() == "Your answer: they belong."


def test_the_server_answers_only_with_its_token_on_loopback_and_with_the_runs_samples(data, copy):
    forget_samples(copy.path)
    Path("secret.png").write_text("private")
    with reviewing(copy.path) as process:
        url = urlsplit(process.address)

        def ask(path, body=None, **headers):
            connection = HTTPConnection(url.hostname, url.port, timeout=30)
            connection.request("GET" if body is None else "POST", path, body, headers)
            with connection.getresponse() as response:
                return response.status, response.read()

        assert url.hostname == "127.0.0.1" and ask(url.path)[0] == 200
        message, as_json = decide(data, keep=POISON).read_text(), {"Content-Type": "application/json"}
        assert [ask(path)[0] for path in ("/", "/wrong/", "/wrong/samples/0", "/wrong/answers")] == [403] * 4
        assert ask("/wrong/answers", message, **as_json)[0] == 403
        assert ask(url.path, Host="elsewhere.example")[0] == 403
        assert ask(f"{url.path}answers", message, **{"Content-Type": "text/plain"})[0] == 415
        assert ask(f"{url.path}answers", '{"format": 2, "answers": [{}]}', **as_json)[0] == 400
        assert not (copy.path / "decisions.json").exists()
        for path in ("samples/../../secret.png", "samples/..%2Fsecret.png", "run.json", "samples/999", "samples/-1"):
            status, content = ask(url.path + path)
            assert status in (403, 404) and b"private" not in content
        picture = json.loads(ask(f"{url.path}samples/0")[1])["picture"]
    first = copy._stored.questions["groups"][0]["members"][0]
    assert np.array_equal(
        Image.open(io.BytesIO(base64.b64decode(picture.partition(",")[2]))), Image.open(data / first["path"])
    )


def test_a_port_that_is_taken_is_one_message(copy):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in cli("review", copy.path, "--port", taken.getsockname()[1], status=2).stderr


def pictures(folder):
    report_run(run := pgrl_mm.load(folder)._stored)
    group, pairs = run.questions["groups"][0], run.questions["duplicates"]["pairs"]
    return [card["picture"] for card in (*group["members"], *group["ordinary"], *(card for p in pairs for card in p))]


def test_a_simulated_trigger_is_shown_also_on_samples_that_are_read_again(data):
    run = train_staged(data, attack="pattern", poison_rate=0.3, target="=1+1", trusted="none", epochs=1)
    kept = pictures(run.path)
    forget_samples(run.path)
    assert pictures(run.path) == kept


def test_samples_that_were_given_in_memory_are_shown_and_training_makes_no_preview():
    x, y = arrays("image", 60)
    x[60:90, :5, :5], y[60:90] = 255, 0
    run = pgrl_mm.train((x, y), test=(x[[170, 3]], y[[170, 3]]), epochs=3, seed=100)
    assert "picture" not in run._stored.questions["groups"][0]["members"][0]
    first, twin = pictures(run.path)[-2:]
    assert first == twin
