"""The tutorial and the page on the Python interface, run as they are written."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from streamid_sim.processes import free_port

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)


def as_script(steps, broker, http):
    """Step k writes to k.log. The ports are free ones, and a reader's few seconds are a retry."""
    script = ["set -e"]
    for k, (language, text) in enumerate(steps):
        text = text.replace(":9092", f":{broker}").replace(":9464", f":{http}")
        if language == "python":
            script.append(f"python - <<'END'\n{text}END")
        elif language == "sh" and "curl" in text:
            script.append(f"until {{\n{text}}} > {k}.log 2>&1; do sleep 1; done")
        elif language == "sh":
            script.append(f"{{\n{text}}} > {k}.log")
        if "streamid init" in text:
            script.append(f"sed -i.old s/:9092/:{broker}/ streamid.toml")
            script.append(f"""printf '[http]\\nlisten = "127.0.0.1:{http}"\\n' >> streamid.toml""")
    return "\n".join(script)


def test_the_tutorial(tmp_path):
    steps, folder = blocks("tutorial.md"), tmp_path / "tutorial"
    shutil.copytree(DOCS, tmp_path / "docs")
    folder.mkdir()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}, "start_new_session": True}
    with subprocess.Popen(["bash", "-c", as_script(steps, free_port(), free_port())], **options) as shell:
        try:
            assert shell.wait(240) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    quoted = [(k, text) for k, (language, text) in enumerate(steps) if language == "text"]
    assert quoted
    for k, text in quoted:
        printed = (folder / f"{k - 1}.log").read_text("utf-8")
        assert all(line in printed for line in text.splitlines()), printed
    (drafted,) = (text for language, text in steps if language == "toml")
    assert drafted in (folder / "streamid.toml").read_text("utf-8")


def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for _, text in blocks("python.md"):
        exec(text, names)
    assert names["net"].converged


def test_every_link_leads_to_a_heading():
    pages = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *DOCS.glob("*.md")]}
    anchors = {
        path: {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in re.findall(r"(?m)^#+ (.*)", text)}
        for path, text in pages.items()
    }
    broken = []
    for path, text in pages.items():
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            target = (path.parent / name).resolve() if name else path
            if not target.exists() or (anchor and anchor not in anchors[target]):
                broken.append(f"{path.name}: {name}#{anchor}")
    assert not broken
